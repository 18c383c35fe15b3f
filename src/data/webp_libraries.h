/* libwebp, loaded for the first WebP photo. */
#ifndef DK_DATA_WEBP_LIBRARIES_H
#define DK_DATA_WEBP_LIBRARIES_H

#include <webp/decode.h>
#include <webp/demux.h>

#include "base/libraries.h"

// clang-format off
#define DK_WEBP_FUNCTIONS(X) \
    X(WebPDecodeRGBInto) X(WebPDemuxDelete) X(WebPDemuxGetChunk) X(WebPDemuxGetFrame) \
    X(WebPDemuxGetI) X(WebPDemuxInternal) X(WebPDemuxReleaseChunkIterator) \
    X(WebPDemuxReleaseIterator)
// clang-format on

DK_DECLARE_LIBRARIES(webp, DK_WEBP_FUNCTIONS);

#endif
