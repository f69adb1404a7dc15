"""Runs the embedded server, and stops it when its last user has exited or been killed.

This script imports only the standard library, so that it needs little memory.
Usage: ``keeper.py USERS_LOCK SERVER_LOCK_FD COMMAND...``.
"""

import fcntl
import os
import subprocess
import sys
import threading


def main(users_lock: str, server_lock: str, *command: str) -> int:
    # The server inherits its lock, so the lock is held for exactly as long as the server can write.
    server = subprocess.Popen(command, pass_fds=[int(server_lock)])
    os.close(int(server_lock))
    users = os.open(users_lock, os.O_RDWR)

    def stop_when_unused() -> None:
        # This lock is held until the keeper exits, so a new user waits until the server has stopped.
        fcntl.flock(users, fcntl.LOCK_EX)
        server.terminate()

    threading.Thread(target=stop_when_unused, daemon=True).start()
    return server.wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
