"""Module paths that the studies had in release 0.1.0, each with the modules that hold its names now."""

_ROOMS = {
    "planning": "blame plan problems specs sweeps",
    "running": "check cluster compute replaying runner side_by_side tasks",
    "storing": "foreign identity manifest results runs store",
    "reporting": "exporting figures formats published report statistics tables terminal",
}
_FIGURES = ("functions", "overall", "parameters", "style")

MOVED = {
    **{f"study.{name}": f"study.{room}.{name}" for room, names in _ROOMS.items() for name in names.split()},
    **{f"study.figures.{name}": f"study.reporting.figures.{name}" for name in _FIGURES},
    "study.formats": "study.reporting.formats study.reporting.latex",
    "study.problems": "study.planning.problems _compat.fingerprint",
    "study.text": "_base.text",
}
