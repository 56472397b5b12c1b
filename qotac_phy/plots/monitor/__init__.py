"""The live monitor: one web page that shows a running link.

`view.py` decides what is shown, `server.py` serves it, and `page.js` draws it with Plotly.
"""
