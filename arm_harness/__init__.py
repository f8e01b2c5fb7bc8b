"""What a run needs and no algorithm cares about. A script calls down into it."""

import envs
from arm_engines.errors import refuse_foreign

refuse_foreign(envs)  # before the imports that need ours

from arm_harness.command_line import run_command_line
from arm_harness.device import in_precision, one_thread, unroll, without_onednn
from arm_harness.frames import Batch, Frames, Obs, Shape, main_part, masked
from arm_harness.inputs import Encoder, paddings
from arm_harness.memory import Memory
from arm_harness.policy import Outputs, Policy, Trained
from arm_harness.run import Callback, MakeEnv, Run
from arm_harness.settings import PRESET, CommonArgs, Count, Fixed, Natural, NonNegative, Only, Positive, Script, Share
