/* libtiff, loaded for the first TIFF photo. */
#ifndef DK_DATA_TIFF_LIBRARIES_H
#define DK_DATA_TIFF_LIBRARIES_H

#include <tiffio.h>

#include "base/libraries.h"

// clang-format off
#define DK_TIFF_FUNCTIONS(X) \
    X(TIFFClientOpenExt) X(TIFFClose) X(TIFFComputeStrip) X(TIFFComputeTile) X(TIFFGetField) \
    X(TIFFGetFieldDefaulted) X(TIFFIsTiled) X(TIFFOpenOptionsAlloc) X(TIFFOpenOptionsFree) \
    X(TIFFOpenOptionsSetErrorHandlerExtR) X(TIFFOpenOptionsSetMaxSingleMemAlloc) \
    X(TIFFOpenOptionsSetWarningHandlerExtR) X(TIFFReadEncodedStrip) X(TIFFReadEncodedTile) \
    X(TIFFSetField)
// clang-format on

DK_DECLARE_LIBRARIES(tiff, DK_TIFF_FUNCTIONS);

#endif
