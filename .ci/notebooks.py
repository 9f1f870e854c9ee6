"""Execute notebooks, and fail on an error or a sampling warning. `--save` keeps the outputs."""

import os
import sys
import time
from pathlib import Path

import nbclient
import nbformat

os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

for path in (name for name in sys.argv[1:] if name != "--save"):
    notebook, began = nbformat.read(path, as_version=4), time.perf_counter()
    nbclient.execute(notebook, timeout=600, record_timing=False)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in cell.outputs:
            if "SamplingWarning" in output.get("text", ""):
                sys.exit(f"{path}: {output.text}")
        # Progress bars and other libraries' warnings are noise, and hold local paths.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path} ran in {time.perf_counter() - began:.0f} s", flush=True)
