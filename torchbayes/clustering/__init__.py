"""The main job: from rows to clusters, what they are, and how far to trust them.

``method.py`` shows the whole method, and ``model.py`` holds the public class.
"""
