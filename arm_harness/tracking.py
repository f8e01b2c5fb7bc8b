"""Shows how a run is going: the progress bar, and Weights & Biases, which is imported only for --track."""

import io
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

import envs
from arm_harness.settings import CommonArgs

SECONDS_BETWEEN_LINES = 30
TIMEOUTS: dict[str, Any] = {"init_timeout": 20, "login_timeout": 20, "finish_timeout": 60}
"""In seconds, unless the user has set W&B's own variable, such as WANDB_INIT_TIMEOUT."""


class Lines(io.TextIOBase):
    """Turns each drawing of a bar into a line of its own."""

    def write(self, text: str) -> int:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)
        return len(text)


def progress_bar(total: int, done: int) -> tqdm:
    """Live on a terminal. Anywhere else, such as in a log, a line now and then."""
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return tqdm(total=total, initial=done, smoothing=0)
    layout = "{n_fmt}/{total_fmt} steps [{elapsed}<{remaining}, {rate_noinv_fmt}{postfix}]"
    interval = {"mininterval": SECONDS_BETWEEN_LINES, "miniters": 1}
    return tqdm(total=total, initial=done, smoothing=0, file=Lines(), bar_format=layout, **interval)


def connect(args: CommonArgs, run_dir: Path, run_id: str, config: dict[str, Any]) -> Any:
    """Starts or continues the W&B run. If that fails, a run directory that is still new is taken away again."""
    import wandb

    timeouts = {name: seconds for name, seconds in TIMEOUTS.items() if f"WANDB_{name.upper()}" not in os.environ}
    has_credentials = config.get("env_kwargs", {}) != args.env_kwargs  # W&B's metadata would have the command line
    try:
        run = wandb.init(
            entity=args.wandb_entity,
            project=args.wandb_project_name,
            dir=run_dir.absolute(),  # W&B's own process stays in the folder where it was started
            id=run_id,
            name=run_dir.name,
            config=config,
            resume="allow",
            settings=wandb.Settings(console="off", x_disable_meta=has_credentials, **timeouts),
        )
    except wandb.Error as error:
        if not (run_dir / "checkpoint.pt").exists():
            shutil.rmtree(run_dir / "wandb", ignore_errors=True)
            with suppress(OSError):
                (run_dir / "lock").unlink(missing_ok=True)
                run_dir.rmdir()
        raise envs.Error(f"--track: run `wandb login`, or set WANDB_MODE=offline ({error})") from error
    run.define_metric("*", step_metric="global_step")
    return run


def upload_result(run: Any, result: dict[str, Any], videos: Path) -> None:
    import wandb

    run.summary.update(result)
    step = result["global_step"]
    if films := [wandb.Video(str(path), format="mp4") for path in videos.glob(f"step-{step}-*")]:
        run.log({"videos": films, "global_step": step})
