"""Print the newest released CPython that pyenv has, if it is newer than the one running this."""

import re
import shutil
import subprocess
import sys
from pathlib import Path


def pyenv(*arguments):
    """What pyenv prints."""
    return subprocess.check_output(["pyenv", *arguments], text=True).strip()


names = pyenv("versions", "--bare").split() if shutil.which("pyenv") else []
released = [tuple(map(int, n.split("."))) for n in names if re.fullmatch(r"\d+\.\d+\.\d+", n)]
if released and max(released)[:2] > sys.version_info[:2]:
    print(Path(pyenv("prefix", ".".join(map(str, max(released)))), "bin/python3"))
