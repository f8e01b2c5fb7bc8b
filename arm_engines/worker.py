"""A program that steps some environments for `vector.Worker`, until the parent's end of the pipe closes.

`multiprocessing` would run the user's script again in each worker, PyTorch and all. This imports only what the pickled
environments need.
"""

import contextlib
import os
import pickle
import sys
import traceback
from collections.abc import Iterator
from typing import Any, BinaryIO

import cv2


def answers(requests: BinaryIO, stack: contextlib.ExitStack) -> Iterator[Any]:
    """The result of each request. The first failure is the last answer."""
    sys.path[:] = pickle.load(requests)
    group_type, makers = pickle.load(requests)
    try:
        group = group_type([stack.enter_context(make()) for make in pickle.loads(makers)])
        while requests.peek():  # type: ignore[attr-defined]
            method, arguments = pickle.load(requests)
            yield method(group, *arguments)
    except Exception as error:  # someone else's exception may not survive pickling
        is_ours = type(error).__module__ == "arm_engines.errors"
        yield error if is_ours else RuntimeError(f"an environment failed in its process:\n{traceback.format_exc()}")


if __name__ == "__main__":
    cv2.setNumThreads(0)
    with contextlib.suppress(EOFError, BrokenPipeError), os.fdopen(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # what an environment prints must stay out of the replies
        with contextlib.ExitStack() as environments:
            for answer in answers(sys.stdin.buffer, environments):
                pickle.dump(answer, replies)
                replies.flush()
