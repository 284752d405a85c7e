"""Lets the files that are named be opened only in turn, at 25 a second, as on a slow disk."""

import fcntl
import os
import signal
import sys
import time

# An open waits for as long as another process holds a lease on the file.
signal.signal(signal.SIGIO, signal.SIG_IGN)
files = [os.open(path, os.O_RDONLY) for path in sys.argv[1:]]
for file in files:
    fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_WRLCK)
print("holding", flush=True)
for file in files:
    time.sleep(1 / 25)
    os.close(file)
