"""A program that removes a process's Doom engines and their files once that process has ended.

An engine whose parent was killed runs for ever, holding the parent's output open. This program waits for the parent's
end of a pipe to close, however that comes about.
"""

import contextlib
import shutil
import sys
import time
from pathlib import Path

import psutil


def clean_up(home: Path) -> None:
    for process in psutil.process_iter(["cmdline"]):
        if any(Path(word).parent == home and word.endswith(".ini") for word in process.info["cmdline"] or ()):
            with contextlib.suppress(psutil.Error):
                process.kill()
    for instance in home.glob("*.id"):
        for shared_memory in Path("/dev/shm").glob(f"ViZDoom*{instance.stem}"):
            shared_memory.unlink(missing_ok=True)
    shutil.rmtree(home, ignore_errors=True)


if __name__ == "__main__":
    sys.stdin.read()
    time.sleep(0.2)  # an engine that was just forked does not have its command line yet
    clean_up(Path(sys.argv[1]))
