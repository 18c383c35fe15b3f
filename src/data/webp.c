#include <string.h>

#include "data/codecs.h"
#include "data/webp_libraries.h"

/* Beside our RGB, libwebp holds a lossless image or an alpha plane in up to five bytes a pixel. */
#define MOST_BYTES_A_PIXEL 8

static dk_status refuse_damaged(void) {
    return dk_fail(DK_ERR_INPUT, "the WebP is damaged or unsupported");
}

static WebPData find_chunk(const WebPDemuxer *webp, const char *name) {
    WebPChunkIterator found;
    if (!dk_webp->WebPDemuxGetChunk(webp, name, 1, &found))
        return (WebPData){0};
    const WebPData chunk = found.chunk;
    dk_webp->WebPDemuxReleaseChunkIterator(&found);
    return chunk;
}

static dk_status find_orientation(const WebPDemuxer *webp, int *orientation) {
    const WebPData xmp = find_chunk(webp, "XMP "), exif = find_chunk(webp, "EXIF");
    if (xmp.size)
        dk_xmp_orientation((const char *)xmp.bytes, xmp.size, orientation);
    return exif.size ? dk_exif_orientation(exif.bytes, exif.size, orientation) : DK_OK;
}

/* The first frame of an animation may cover only part of the canvas. The rest is black. */
static dk_status decode_frame(const WebPDemuxer *webp, const WebPIterator *frame,
                              dk_decoding *decoding) {
    const size_t width = dk_webp->WebPDemuxGetI(webp, WEBP_FF_CANVAS_WIDTH),
                 height = dk_webp->WebPDemuxGetI(webp, WEBP_FF_CANVAS_HEIGHT);
    const WebPData data = frame->fragment;
    const bool plain = data.size >= 4 && memcmp(data.bytes, "VP8 ", 4) == 0;
    DK_TRY(dk_decoding_admit(decoding, height * width * (plain ? 3 : MOST_BYTES_A_PIXEL)));
    dk_image *image = decoding->image;
    DK_TRY(dk_image_new(height, width, 3, image));
    const size_t stride = dk_image_row_bytes(image), bytes = height * stride;
    if (frame->width != image->size.width || frame->height != image->size.height)
        memset(image->pixels, 0, bytes);
    const size_t start = (size_t)frame->y_offset * stride + (size_t)frame->x_offset * 3;
    if (start >= bytes || !dk_webp->WebPDecodeRGBInto(data.bytes, data.size, image->pixels + start,
                                                      bytes - start, (int)stride))
        return refuse_damaged();
    return find_orientation(webp, &decoding->orientation);
}

dk_status dk_webp_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding) {
    DK_TRY(dk_webp_load());
    WebPDemuxState state = WEBP_DEMUX_PARSE_ERROR;
    /* WebPDemuxPartial is an inline wrapper of this. */
    WebPDemuxer *webp =
        dk_webp->WebPDemuxInternal(&(WebPData){bytes, size}, 1, &state, WEBP_DEMUX_ABI_VERSION);
    WebPIterator frame;
    dk_status status = DK_OK;
    if (state != WEBP_DEMUX_DONE && state != WEBP_DEMUX_PARSE_ERROR) {
        status = dk_fail(DK_ERR_INPUT, "the WebP is truncated");
    } else if (!webp || !dk_webp->WebPDemuxGetFrame(webp, 1, &frame)) {
        status = refuse_damaged();
    } else {
        status = decode_frame(webp, &frame, decoding);
        dk_webp->WebPDemuxReleaseIterator(&frame);
    }
    dk_webp->WebPDemuxDelete(webp);
    return status;
}
