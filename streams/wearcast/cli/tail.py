def tail() -> None:
    raise NotImplementedError
