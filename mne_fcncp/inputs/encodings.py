"""How a text file that users saved is encoded."""

import codecs


def encoding_of(data: bytes) -> str:
    """Return the encoding that the byte-order mark of ``data`` names, or UTF-8."""
    # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "utf-16" if is_utf16 else "utf-8"
