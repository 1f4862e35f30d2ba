"""Every signal that asks a job to end becomes one KeyboardInterrupt."""

import signal
import sys
import threading
import time
from typing import Any

# Schedulers warn with SIGUSR1, SIGUSR2 or SIGXCPU before they kill; a lost terminal sends SIGHUP.
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
_CLEANING_S = 2.0
_RETRY_S = 0.05


class StopRequest:
    """Listens from its creation on."""

    def __init__(self) -> None:
        self.received = False
        self._deaf_until_s = 0.0
        for number in (getattr(signal, name) for name in _SIGNALS):
            if signal.getsignal(number) != signal.SIG_IGN:  # as nohup leaves SIGHUP
                signal.signal(number, self._stop)
        sys.unraisablehook = self._ask_again

    def _stop(self, *_: object) -> None:
        """A job script often passes on a signal that the scheduler has also sent to us."""
        if time.monotonic() >= self._deaf_until_s:
            self.received, self._deaf_until_s = True, time.monotonic() + _CLEANING_S
            raise KeyboardInterrupt

    def _ask_again(self, lost: Any) -> None:
        """Python drops an exception that is raised while an object is being finalized."""
        if lost.exc_type is KeyboardInterrupt:
            self._deaf_until_s = 0.0
            threading.Timer(_RETRY_S, signal.raise_signal, [signal.SIGTERM]).start()
        else:
            sys.__unraisablehook__(lost)
