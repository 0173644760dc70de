"""The manual as a web site. ``python -m docs.site``, at the root of a clone, builds it.

`navigation` orders the pages, and `names` finds the public names. `pages`, `notebooks` and `api`
write Sphinx's sources into a temporary folder, and `conf` and `extension` are what Sphinx runs.
"""
