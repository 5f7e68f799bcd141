"""Prints what a program can learn about the sealed folder /etc/app, in which it is started."""

import ctypes
import errno
import locale
import os
import stat
import sys


def show(name, action, *arguments, **options):
    try:
        result = action(*arguments, **options)
    except OSError as error:
        result = errno.errorcode[error.errno]
    print(f"{name}: {result}")


def read(path, dir_fd=None, flags=0):
    with open(os.open(path, os.O_RDONLY | flags, dir_fd=dir_fd)) as file:
        return file.read().strip()


def mode(path, **options):
    return stat.filemode(os.lstat(path, **options).st_mode)


def c_realpath(path):
    realpath = ctypes.CDLL(None).realpath
    realpath.restype = ctypes.c_char_p
    return realpath(path.encode(), None)


def has_locale(name):
    try:
        return locale.setlocale(locale.LC_TIME, name) == name
    except locale.Error:
        return False


def numbers():
    """The descriptors that sealed and other files get, as earlier ones are closed."""
    found = [os.open("/dev/null", os.O_RDONLY)]
    for path in ["config", "config", "/dev/null", "config"]:
        found.append(os.open(path, os.O_RDONLY))
        os.close(found[-1])
    show("after its close", os.fstat, found[-1])
    found.append(os.open("config", os.O_RDONLY))
    os.close(found[0])
    os.close(found[-1])
    found.append(os.open("config", os.O_RDONLY))
    os.close(found[-1])
    return found


print("prefix:", sys.prefix)
show("relative", read, "config")
show("numbers", numbers)
for top, folders, files, folder in os.fwalk("/etc/app"):
    folders.sort()
    for name in sorted(folders + files):
        path = f"{top}/{name}"
        show(f"{path} mode", mode, name, dir_fd=folder)
        show(f"{path} target", os.readlink, path)
        show(f"{path} real path", c_realpath, path)
        show(f"{path} contents", read, name, folder)
        show(f"{path} not followed", read, path, flags=os.O_NOFOLLOW)
show("planted", os.access, "/etc/app/planted", os.F_OK)
show("locale", has_locale, "C.utf8")
show("made-up locale", has_locale, "forged")
show("ancestor", lambda: mode("/opt/far")[0])
show("listed in its ancestor", lambda: "file" in os.listdir("/opt/far"))
show("unsealed in an ancestor", lambda: "passwd" in os.listdir("/etc"))
show("entering", os.chdir, "more")
show("working folder", os.getcwd)
show("from there", read, "..//more/./../link")
