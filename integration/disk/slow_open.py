"""Lets the files that are named be opened only in turn, at 25 a second, as on a slow disk."""

import fcntl
import os
import re
import signal
import sys
import time
from pathlib import Path

# An open waits for as long as another process holds a lease on the file.
signal.signal(signal.SIGIO, signal.SIG_IGN)
held = {os.stat(path).st_ino: os.open(path, os.O_RDONLY) for path in sys.argv[1:]}
for file in held.values():
    fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print("holding", flush=True)
queue: list[int] = []
while held or queue:
    time.sleep(1 / 25)
    # Each lease's line has its inode, and is followed by an arrow for each open that waits.
    awaited = re.findall(r":(\d+) 0 EOF\n\d+: +->", Path("/proc/locks").read_text())
    queue += [held.pop(int(inode)) for inode in awaited if int(inode) in held]
    if queue:
        os.close(queue.pop(0))
