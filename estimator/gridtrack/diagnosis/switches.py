import numpy as np


class SwitchWatch:
    def __init__(self, network, options):
        self._network = network
        self._closed = network.initial_positions()
        self._reports = {}

    def positions(self):
        return self._closed

    def report(self, switch, closed, time):
        if switch in self._reports and time < self._reports[switch][1]:
            return False
        self._reports[switch] = (closed, time)
        if closed is None or closed == self._closed[switch]:
            return False
        self._closed[switch] = closed
        return True

    def reports(self):
        return {self._network.switch_ids[s]: r for s, r in self._reports.items()}

    def resume(self, alarms):
        pass

    def findings(self):
        return []

    def notes(self):
        return []

    def as_shown(self, fit):
        return fit

    def inferred_positions(self):
        return {}

    def unverified(self):
        return []

    def explain(self, fit, screen, unclean, newest):
        return screen.run(fit)
