"""Runs the embedded server, and stops it once nobody uses it, however its users ended.

This is a script with the standard library alone, so that it stays small:
``keeper.py USERS_LOCK SERVER_LOCK_FD COMMAND...``.
"""

import fcntl
import os
import subprocess
import sys
import threading


def main(users_lock: str, server_lock: str, *command: str) -> int:
    # The server inherits its lock, so the lock is held for exactly as long as anything can write the files.
    server = subprocess.Popen(command, pass_fds=[int(server_lock)])
    os.close(int(server_lock))
    users = os.open(users_lock, os.O_RDWR)

    def stop_when_unused() -> None:
        # Held until this process ends, which makes a newcomer wait for the stop to finish.
        fcntl.flock(users, fcntl.LOCK_EX)
        server.terminate()

    threading.Thread(target=stop_when_unused, daemon=True).start()
    return server.wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
