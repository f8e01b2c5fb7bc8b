#!/bin/sh
# Usage: cpu_torch.sh PYTHON REQUIREMENTS
# On Linux, PyTorch's usual wheel brings gigabytes of CUDA libraries. Where no NVIDIA driver could use them, this
# installs the CPU build of the pinned version first. It stays out of the way of a package index that the user has
# configured, and if it fails, the usual wheel is installed as it would have been.
python=$1
[ "$(uname -s)" = Linux ] || exit 0
command -v nvidia-smi > /dev/null && exit 0
"$python" -m pip config list | grep -E '\.(index-url|no-index|find-links)=' > /dev/null && exit 0  # -q would break pip's pipe

echo "No NVIDIA driver here, so installing PyTorch's CPU build."
"$python" -m pip install --no-deps --no-compile --retries 1 --timeout 15 --index-url https://download.pytorch.org/whl/cpu \
    "$(grep '^torch==' "$2")" || echo "That failed, so the usual build it is."
