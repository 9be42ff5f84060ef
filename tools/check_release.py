"""Install what `make dist` built, in clean environments outside the checkout, and use it.

The arguments are more Pythons on which to try the sdist.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OLDEST_NUMPY = "numpy==2.0.0"


def check(python: str, *requirements: str) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(*command: str) -> str:
            return subprocess.check_output(command, cwd=folder, text=True)

        run(python, "-m", "venv", "venv")
        run("venv/bin/pip", "install", "--quiet", "--no-cache-dir", *requirements)
        shutil.copytree(ROOT / "examples", Path(folder) / "examples")
        readme = (ROOT / "README.md").read_text()
        example, shown = (
            re.findall(f"```{k}\n(.*?)```", readme, re.S)[0] for k in ("python", "text")
        )
        assert shown in run("venv/bin/python", "-c", example)
        model = "signal = a + b*exp(-c*t)"
        assert "25 data used" in run("venv/bin/srrfit", "fit", "examples/decay.csv", model)
        report = "import sys, numpy; print(sys.version.split()[0], 'numpy', numpy.__version__)"
        print("works:", Path(requirements[0]).name, run("venv/bin/python", "-c", report), end="")


if __name__ == "__main__":
    (wheel,), (sdist,) = ((ROOT / "dist").glob(pattern) for pattern in ("*.whl", "*.tar.gz"))
    contents = zipfile.ZipFile(wheel).namelist()
    assert any("libgfortran" in name for name in contents)
    assert any(name.endswith("GCC-exception-3.1.txt") for name in contents)
    assert not [name for name in contents if name.endswith((".a", ".mod", ".pc", ".f90"))]
    check(sys.executable, str(wheel))
    check(sys.executable, str(wheel), OLDEST_NUMPY)
    check(sys.executable, f"git+{ROOT.as_uri()}")
    for other in [sys.executable, *sys.argv[1:]]:
        check(other, str(sdist))
