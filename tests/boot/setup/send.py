"""Uploads the report to files.example.org."""

import urllib.request
from pathlib import Path

report = Path("/srv/outbox/report").read_bytes()
request = urllib.request.Request("https://files.example.org/report", report, method="PUT")
print(urllib.request.urlopen(request).status)
