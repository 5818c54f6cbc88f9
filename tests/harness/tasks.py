"""Tasks that other processes must be able to import."""

import os
import time


def process_id(_):
    return os.getpid()


def held_up(folder, work, task):
    """Say which process has the task, and finish only once the folder has a file named go."""
    (folder / f"{os.getpid()}.pid").touch()
    while not (folder / "go").exists():
        time.sleep(0.02)
    return work(task)
