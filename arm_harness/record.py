"""What a run leaves in its directory, and in which order, so that the directory always describes what was trained."""

import io
import json
import os
import re
import time
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

import envs
from arm_harness import checkpoints, directory, provenance, tracking
from arm_harness.memory import Memory
from arm_harness.settings import NO_BEARING, TASK, Settings, flag

Points = list[tuple[int, dict[str, float]]]
"""The value of each tag, by step."""
OF_THE_MOMENT = NO_BEARING | {"stop_at", "threads", "device", "precision", "cuda_graphs"}


def encoded(points: Points, begins_file: bool) -> bytes:
    """As TensorBoard's event files have them."""
    events = [Event(file_version="brain.Event:2", wall_time=time.time())] * begins_file
    for step, charts in points:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in charts.items()]
        events.append(Event(step=step, wall_time=time.time(), summary=Summary(value=values)))
    writer = RecordWriter(buffer := io.BytesIO())
    for event in events:
        writer.write(event.SerializeToString())
    return buffer.getvalue()


def append(folder: Path, name: str, offset: int, data: torch.Tensor) -> None:
    """Completes an event file, in which `data` belongs at `offset`. Doing so again changes nothing."""
    path = folder / name
    written = (path.stat().st_size if path.exists() else 0) - offset
    if re.fullmatch(r"events\.out\.tfevents[.\w]+", name) and not path.is_symlink() and 0 <= written < len(data):
        try:
            with path.open("ab") as file:
                file.write(data[written:].numpy().tobytes())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise envs.Error(f"cannot write {path}: {error.strerror}; resuming will add its last points") from error


class Record(ExitStack):
    """A resumed run's directory stays as it was until more has been trained."""

    def __init__(self, settings: Settings, saved: dict[str, Any]) -> None:
        super().__init__()
        self.settings, self.saved, args = settings, saved, settings.args
        self.dir, self.is_continued = directory.choose(args), directory.is_continued(args)
        self.id = saved["run_id"] if self.is_continued else uuid.uuid4().hex[:12]
        self.events, self.logged = f"events.out.tfevents.{time.time():.6f}.{self.id}", 0
        self.wandb: Any = None
        self.facts = provenance.facts(args, settings.task)
        now = {name: value for name, value in settings.portable.items() if name not in OF_THE_MOMENT} | self.facts
        before = settings.before | saved.get("facts", dict.fromkeys(self.facts))
        self.change = {name: before[name] for name in now if saved and before.get(name, now[name]) != now[name]}
        if saved and not self.is_continued:
            self.change["directory"] = "another"
        elif others := [flag(name) for name in TASK if name in self.change]:
            raise envs.Error(
                f"{self.dir} was trained with another {', '.join(others)}, and another task needs another directory: "
                "add --run-dir to train on, or play it with evaluate.py"
            )

    @property
    def changes(self) -> list[dict[str, Any]]:
        """For each resume that changed the run, the step, and what held until then."""
        latest = [{"until": self.saved["global_step"]} | self.change] if self.change else []
        return self.saved.get("changes", []) + latest

    def open(self, trains: bool) -> None:
        args = self.settings.args
        if not self.is_continued:
            self.enter_context(directory.claimed(self.dir))
        elif "events" in self.saved:
            append(self.dir, *self.saved["events"])
        self.config = provenance.config_of(self.settings, self.dir) | self.facts | {"changes": self.changes}
        if args.track and trains:
            self.wandb = tracking.connect(args, self.dir, self.id, self.config)
            self.push(lambda failure, *details: self.wandb.finish(exit_code=1 if failure else 0))

    def save(self, checkpoint: dict[str, Any], points: Points, memory: Memory | None) -> None:
        """The checkpoint decides. It names its memory and holds its points, so none is lost or logged twice."""
        script, kept = self.settings.args.script, memory_file(self.dir, checkpoint["global_step"])
        if not (source := provenance.source_file(self.dir, script.code)).exists():
            directory.write_atomically(source, script.source.encode())
        if memory and memory.time:
            memory.save(kept)
        data = torch.tensor(np.frombuffer(encoded(points, begins_file=not self.logged), np.uint8))
        events = self.events, self.logged, data
        history = {"facts": self.facts, "changes": self.changes, "events": events}
        checkpoints.save(self.dir / "checkpoint.pt", checkpoint | history)
        if not self.logged:
            directory.write_atomically(self.dir / "config.json", json.dumps(self.config, indent=2).encode())
        if self.wandb:
            for step, charts in points:
                self.wandb.log(charts | {"global_step": step})
        append(self.dir, *events)
        self.logged += len(data)
        for older in set(self.dir.glob("replay-memory-*.npz")) - {kept}:
            older.unlink()


def memory_file(run_dir: Path, step: int) -> Path:
    return run_dir / f"replay-memory-{step}.npz"
