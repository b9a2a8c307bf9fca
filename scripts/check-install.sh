#!/usr/bin/env bash
# Install fem_trace as a user would, from a wheel and from a git URL, each into an environment
# outside the checkout that borrows Firedrake from .venv. Run the README's example and the command.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
stack=$checkout/.venv/bin/python
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export OMP_NUM_THREADS=1 MPLBACKEND=agg

packages() { "$1" -c 'import sysconfig; print(sysconfig.get_path("purelib"))'; }

git clone --quiet "$checkout" source
"$stack" -m pip wheel --quiet --no-deps --wheel-dir wheels ./source
awk '/^```python/ {on = 1; next} /^```/ && on {exit} on' source/README.md >example.py

for origin in wheels/fem_trace-*.whl "git+file://$checkout"; do
  "$stack" -m venv --clear env
  "$PWD/env/bin/python" -m pip install --quiet --no-deps "$origin"
  # A plain path, through which the editable install in .venv stays out of sight.
  packages "$stack" >"$(packages env/bin/python)/firedrake.pth"
  test -f "$(packages env/bin/python)/fem_trace/py.typed"
  env/bin/python -c 'import sys, fem_trace; assert fem_trace.__file__.startswith(sys.prefix)'
  env/bin/python example.py
  env/bin/fem-trace dos "$checkout/meshes/lshape.msh" --energies 5:10:2 --sigma 2
  echo "Installed and ran from $origin"
done
