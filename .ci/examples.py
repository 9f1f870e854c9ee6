"""Run the Python examples of Markdown pages. Each page has one namespace and a scratch folder."""

import contextlib
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

import jaxreflect as rf

os.environ["MPLBACKEND"] = "Agg"
warnings.simplefilter("error", rf.SamplingWarning)

for page in [Path(name).resolve() for name in sys.argv[1:]]:
    text, namespace = page.read_text(), {"__name__": "example"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks:
            padding = "\n" * text.count(
                "\n", 0, block.start(1)
            )  # so that errors give the page's line
            exec(compile(padding + block[1], page, "exec"), namespace)
    print(f"{page.name}: {len(blocks)} examples ran", flush=True)
