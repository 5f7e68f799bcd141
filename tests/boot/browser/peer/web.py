"""A site with a page, a download and an upload form. It notes each request in /srv/requests."""

import ssl
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

# The script asks for another host, by name and by address, and reports how that went.
HOME = """<title>Home</title><body style="background: #00c080"><h1>A page by name, over HTTPS</h1>
<img src="https://other.example.org/by-name"><img src="https://192.0.2.66/by-address">
<script>onload = () => {
    const request = new XMLHttpRequest();
    request.open("GET", "/computed/" + [...Array(100000).keys()].reduce((a, b) => a + b), false);
    request.send();
}</script>"""
FORM = """<title>Form</title><form method=post enctype=multipart/form-data><h1>Upload</h1>
<input type=file name=file onchange="form.submit()" style="width: 100%; height: 600px"></form>"""


class Site(BaseHTTPRequestHandler):
    def answer(self, body, *headers):
        with open("/srv/requests", "a") as log:
            print(self.command, self.headers["Host"] + self.path, file=log)
        self.send_response(200)
        for header in headers or [("Content-Type", "text/html")]:
            self.send_header(*header)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        if self.path == "/report.bin":
            headers = ("Content-Type", "application/octet-stream"), ("Content-Disposition", "attachment")
            self.answer(open("/srv/report.bin", "rb").read(), *headers)
        else:
            self.answer({"/home": HOME, "/form": FORM}.get(self.path, "").encode())

    def do_POST(self):
        with open("/srv/upload", "wb") as upload:
            upload.write(self.rfile.read(int(self.headers["Content-Length"])))
        self.answer(b"<title>Thanks</title><h1>The upload has arrived</h1>")


context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("/srv/site.crt", "/srv/site.key")
# An HTTPServer would look up its own name.
server = ThreadingTCPServer(("0.0.0.0", 443), Site)
server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
server.serve_forever()
