"""Keeping a worker process from outliving the process that started it."""

import os
import threading
import time

import psutil


def end_with_parent(parent: int) -> None:
    """Called in a worker. A parent that is killed outright has no chance to stop it."""

    def watch() -> None:
        while _is_alive(parent):
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
