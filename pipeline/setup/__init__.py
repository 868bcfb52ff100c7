"""`hrs setup`: from nginx's own configuration to our settings, and the lines that nginx needs.

`directives` parses the configuration, `survey` finds its caches, and `layout` its videos. `plan`
says what each file should hold, and `install` writes that and reloads nginx, through `master`.
"""
