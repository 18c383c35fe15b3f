/* libtiff, loaded for the first TIFF photo. */
#ifndef DK_DATA_TIFF_LIBRARIES_H
#define DK_DATA_TIFF_LIBRARIES_H

#include <tiffio.h>

#include "base/libraries.h"

/* libtiff 4.5 gave each file its own handlers of errors. */
#define DK_TIFF_HAS_OPEN_OPTIONS (TIFFLIB_VERSION >= 20221213)

// clang-format off
#if DK_TIFF_HAS_OPEN_OPTIONS
#define DK_TIFF_OPENING(X) \
    X(TIFFClientOpenExt) X(TIFFOpenOptionsAlloc) X(TIFFOpenOptionsFree) \
    X(TIFFOpenOptionsSetErrorHandlerExtR) X(TIFFOpenOptionsSetMaxSingleMemAlloc) \
    X(TIFFOpenOptionsSetWarningHandlerExtR)
#else
#define DK_TIFF_OPENING(X) X(TIFFClientOpen) X(TIFFSetErrorHandler) X(TIFFSetWarningHandler)
#endif

#define DK_TIFF_FUNCTIONS(X) \
    DK_TIFF_OPENING(X) X(TIFFClose) X(TIFFComputeStrip) X(TIFFComputeTile) X(TIFFGetField) \
    X(TIFFGetFieldDefaulted) X(TIFFIsTiled) X(TIFFReadEncodedStrip) X(TIFFReadEncodedTile) \
    X(TIFFSetField)
// clang-format on

DK_DECLARE_LIBRARIES(tiff, DK_TIFF_FUNCTIONS);

#endif
