"""The figures of `jaxde.plot`. Only that call imports them, since they load Matplotlib."""
