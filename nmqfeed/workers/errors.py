"""How a call to a worker can fail, apart from the errors that the function itself may raise."""


class WorkerDied(Exception):
    """The process crashed or was killed, or the function raised what it should not."""


class WorkerHung(WorkerDied):
    pass
