from support.fly_stand_in import fly  # noqa: F401
