"""The calls of Windows that Python's `os` lacks. Other modules import this one only there."""

import ctypes
import os
import sys
from ctypes import wintypes

if sys.platform == "win32":
    import msvcrt

    _READ_ATTRIBUTES, _READ_AND_WRITE = 0x80, 0xC0000000
    _SHARE_READ_WRITE_DELETE = 7
    _CREATE_NEW, _OPEN_EXISTING = 1, 3
    _FILE_BASIC_INFO = 0  # Times of creation, access, writing and change, then attributes: 8 bytes each.

    _kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel.CreateFileW.restype = wintypes.HANDLE

    def _handle(path: str, access: int, disposition: int) -> int:
        rights = wintypes.DWORD(access)
        handle = _kernel.CreateFileW(path, rights, _SHARE_READ_WRITE_DELETE, None, disposition, 0, None)
        if handle == wintypes.HANDLE(-1).value:
            code = ctypes.get_last_error()
            raise OSError(0, ctypes.FormatError(code).rstrip("."), path, code)
        return int(handle)

    def open_renamable(path: str, *, create: bool) -> int:
        """Open a file so that, as on POSIX, it can be renamed or removed before it is closed."""
        handle = _handle(path, _READ_AND_WRITE, _CREATE_NEW if create else _OPEN_EXISTING)
        return msvcrt.open_osfhandle(handle, os.O_RDWR | os.O_NOINHERIT)

    def change_time(path: str) -> int:
        """What `st_ctime` is on POSIX; here that is the time of creation. Zero if it cannot be had."""
        try:
            handle = wintypes.HANDLE(_handle(path, _READ_ATTRIBUTES, _OPEN_EXISTING))
        except OSError:
            return 0
        times = (ctypes.c_int64 * 5)()
        _kernel.GetFileInformationByHandleEx(handle, _FILE_BASIC_INFO, times, ctypes.sizeof(times))
        _kernel.CloseHandle(handle)
        return int(times[3])
