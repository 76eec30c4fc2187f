"""Run the Python samples of the manual's pages, which save their pictures in the current folder."""

import re
import sys
from pathlib import Path


def samples(page):
    """Return a page's samples as one program."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def run(page):
    exec(compile(samples(page), page.name, "exec"), {})


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(Path(name))
        print(f"{name} has run.", flush=True)
