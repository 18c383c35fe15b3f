/* libtiff decompresses, and the samples become RGB here. Its own RGBA interface would multiply
 * colours by alpha and round 16 bits, unlike Pillow and the other decoders. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>

#include "base/memory.h"
#include "data/codecs.h"
#include "data/tiff_libraries.h"

/* A tile may overhang a small image, up to this many pixels. */
#define ALWAYS_ALLOWED_TILE ((size_t)1 << 22)
#define MAX_LIBRARY_ALLOCATION ((size_t)1 << 30)
#define MAX_SAMPLES 5
#define CURE "save it as grey or RGB with 8 or 16 bits"

typedef struct source {
    const uint8_t *bytes;
    size_t size;
    uint64_t at;
    char fault[160]; /* libtiff's first complaint */
} source;

/* A block is a strip or a tile. */
typedef struct layout {
    uint32_t width, height, block_width, block_height;
    uint16_t bits, samples, colours, planes, photometric;
    bool tiled, premultiplied;
    const uint16_t *palette[3];
    size_t row_bytes, plane_bytes; /* of a block */
} layout;

static tmsize_t on_read(thandle_t handle, void *to, tmsize_t wanted) {
    source *from = handle;
    if (wanted < 0 || from->at >= from->size)
        return 0;
    const size_t count = DK_MIN((size_t)wanted, from->size - from->at);
    memcpy(to, from->bytes + from->at, count);
    from->at += count;
    return (tmsize_t)count;
}

static tmsize_t on_write(thandle_t handle, void *bytes, tmsize_t count) {
    (void)handle, (void)bytes, (void)count;
    return -1;
}

static toff_t on_seek(thandle_t handle, toff_t offset, int whence) {
    source *from = handle;
    from->at = offset + (whence == SEEK_CUR ? from->at : whence == SEEK_END ? from->size : 0);
    return from->at;
}

static int on_close(thandle_t handle) {
    (void)handle;
    return 0;
}

static toff_t on_size(thandle_t handle) {
    return ((const source *)handle)->size;
}

static int on_map(thandle_t handle, void **bytes, toff_t *size) {
    *bytes = (void *)((const source *)handle)->bytes;
    *size = on_size(handle);
    return 1;
}

__attribute__((format(printf, 4, 0))) static int
on_error(TIFF *tiff, void *user, const char *module, const char *format, va_list arguments) {
    (void)tiff, (void)module;
    source *from = user;
    if (!from->fault[0])
        (void)vsnprintf(from->fault, sizeof from->fault, format, arguments);
    return 1;
}

/* After a warning, the JPEG and fax decoders make up the pixels that they could not read. */
__attribute__((format(printf, 4, 0))) static int
on_warning(TIFF *tiff, void *user, const char *module, const char *format, va_list arguments) {
    const bool harmful = module && (!strcmp(module, "JPEGLib") || !strncmp(module, "Fax", 3) ||
                                    strstr(format, "Improper JPEG strip"));
    return harmful ? on_error(tiff, user, module, format, arguments) : 1;
}

static dk_status refuse_damaged(const source *from) {
    return dk_fail(DK_ERR_INPUT, "the TIFF is truncated, damaged or unsupported (%s)",
                   from->fault[0] ? from->fault : "pixels are missing");
}

static uint16_t short_field(TIFF *tiff, uint32_t tag) {
    uint16_t value = 0;
    (void)dk_tiff->TIFFGetFieldDefaulted(tiff, tag, &value);
    return value;
}

static uint32_t long_field(TIFF *tiff, uint32_t tag) {
    uint32_t value = 0;
    (void)dk_tiff->TIFFGetFieldDefaulted(tiff, tag, &value);
    return value;
}

/* 0 for a colour space that is not read. */
static uint16_t count_colours(TIFF *tiff, layout *l) {
    switch (l->photometric) {
    case PHOTOMETRIC_MINISWHITE:
    case PHOTOMETRIC_MINISBLACK:
        return 1;
    case PHOTOMETRIC_PALETTE:
        return l->bits <= 8 && dk_tiff->TIFFGetField(tiff, TIFFTAG_COLORMAP, &l->palette[0],
                                                     &l->palette[1], &l->palette[2]);
    case PHOTOMETRIC_RGB:
        return 3;
    case PHOTOMETRIC_YCBCR:
        if (short_field(tiff, TIFFTAG_COMPRESSION) != COMPRESSION_JPEG || l->planes != 1)
            return 0;
        return dk_tiff->TIFFSetField(tiff, TIFFTAG_JPEGCOLORMODE, JPEGCOLORMODE_RGB) ? 3 : 0;
    case PHOTOMETRIC_SEPARATED:
        return 4;
    default:
        return 0;
    }
}

static dk_status describe_samples(TIFF *tiff, layout *l) {
    if (long_field(tiff, TIFFTAG_SUBFILETYPE) & FILETYPE_REDUCEDIMAGE)
        return dk_fail(DK_ERR_INPUT, "the TIFF starts with a preview, as a camera's raw file does; "
                                     "export the photo as JPEG or PNG");
    l->bits = short_field(tiff, TIFFTAG_BITSPERSAMPLE);
    if (short_field(tiff, TIFFTAG_SAMPLEFORMAT) != SAMPLEFORMAT_UINT || !l->bits || 16 % l->bits)
        return dk_fail(DK_ERR_INPUT,
                       "the TIFF's %d-bit samples are floats, signed or of an unusual depth; " CURE
                       ", or as a .npy array",
                       l->bits);
    l->samples = short_field(tiff, TIFFTAG_SAMPLESPERPIXEL);
    l->planes = short_field(tiff, TIFFTAG_PLANARCONFIG) == PLANARCONFIG_SEPARATE ? l->samples : 1;
    l->photometric = short_field(tiff, TIFFTAG_PHOTOMETRIC);
    l->colours = count_colours(tiff, l);
    if (!l->colours || l->samples < l->colours || l->samples > l->colours + 1)
        return dk_fail(DK_ERR_INPUT,
                       "the TIFF's %d channels are not grey, palette, RGB or CMYK; " CURE,
                       l->samples);
    uint16_t extras = 0, *kinds = NULL;
    l->premultiplied = l->samples > l->colours && !l->palette[0] &&
                       dk_tiff->TIFFGetField(tiff, TIFFTAG_EXTRASAMPLES, &extras, &kinds) &&
                       extras && kinds[0] == EXTRASAMPLE_ASSOCALPHA;
    return DK_OK;
}

static dk_status describe_blocks(TIFF *tiff, layout *l) {
    l->width = long_field(tiff, TIFFTAG_IMAGEWIDTH);
    l->height = long_field(tiff, TIFFTAG_IMAGELENGTH);
    DK_TRY(dk_image_check_size(l->height, l->width));
    l->tiled = dk_tiff->TIFFIsTiled(tiff);
    l->block_width = l->tiled ? long_field(tiff, TIFFTAG_TILEWIDTH) : l->width;
    l->block_height = l->tiled ? long_field(tiff, TIFFTAG_TILELENGTH)
                               : DK_MIN(long_field(tiff, TIFFTAG_ROWSPERSTRIP), l->height);
    const size_t area = (size_t)l->width * l->height;
    const size_t block = (size_t)l->block_width * l->block_height;
    if (!area || !block || block > DK_MAX(2 * area, ALWAYS_ALLOWED_TILE))
        return dk_fail(DK_ERR_INPUT, "the TIFF is empty or far smaller than its tiles; " CURE);
    l->row_bytes = dk_divide_up((size_t)l->block_width * (l->samples / l->planes) * l->bits, 8);
    l->plane_bytes = l->row_bytes * l->block_height;
    return DK_OK;
}

/* Of 16 bits, the top 8. */
static unsigned sample_at(const uint8_t *row, size_t index, unsigned bits) {
    if (bits == 8)
        return row[index];
    if (bits == 16) {
        uint16_t wide = 0;
        memcpy(&wide, row + 2 * index, sizeof wide);
        return wide >> 8;
    }
    const size_t bit = index * bits;
    return (row[bit / 8] >> (8 - bits - bit % 8)) & ((1U << bits) - 1);
}

static void convert_pixel(const layout *l, const uint8_t *row, size_t x, uint8_t *rgb) {
    const unsigned scale = l->bits < 8 && !l->palette[0] ? 255 / ((1U << l->bits) - 1) : 1;
    unsigned levels[MAX_SAMPLES] = {0};
    for (size_t i = 0; i < l->samples; i++)
        levels[i] = scale * (l->planes > 1 ? sample_at(row + i * l->plane_bytes, x, l->bits)
                                           : sample_at(row, x * l->samples + i, l->bits));
    const unsigned alpha = levels[l->colours];
    for (size_t i = 0; l->premultiplied && i < l->colours; i++)
        levels[i] = alpha ? DK_MIN(levels[i] * 255 / alpha, 255) : 0;
    for (size_t i = 0; i < 3; i++) {
        unsigned level = levels[l->colours == 1 ? 0 : i];
        if (l->palette[i])
            level = l->palette[i][level] >> 8;
        else if (l->photometric == PHOTOMETRIC_MINISWHITE)
            level = 255 - level;
        else if (l->photometric == PHOTOMETRIC_SEPARATED)
            level = ((255 - level) * (255 - levels[3]) + 127) / 255;
        rgb[i] = (uint8_t)level;
    }
}

static bool read_block(TIFF *tiff, const layout *l, uint32_t top, uint32_t left, uint8_t *block,
                       dk_image *image) {
    const uint32_t rows = DK_MIN(l->block_height, l->height - top);
    const size_t columns = DK_MIN(l->block_width, l->width - left);
    const tmsize_t bytes = (tmsize_t)(l->tiled ? l->plane_bytes : rows * l->row_bytes);
    for (uint16_t plane = 0; plane < l->planes; plane++) {
        uint8_t *to = block + plane * l->plane_bytes;
        const tmsize_t got =
            l->tiled ? dk_tiff->TIFFReadEncodedTile(
                           tiff, dk_tiff->TIFFComputeTile(tiff, left, top, 0, plane), to, bytes)
                     : dk_tiff->TIFFReadEncodedStrip(
                           tiff, dk_tiff->TIFFComputeStrip(tiff, top, plane), to, bytes);
        if (got != bytes)
            return false;
    }
    const bool is_rgb = l->bits == 8 && l->samples == 3 && l->planes == 1;
    for (uint32_t y = 0; y < rows; y++) {
        const uint8_t *row = block + y * l->row_bytes;
        uint8_t *rgb = dk_image_row(image, (int)(top + y)) + 3 * (size_t)left;
        if (is_rgb)
            memcpy(rgb, row, 3 * columns);
        for (size_t x = 0; !is_rgb && x < columns; x++)
            convert_pixel(l, row, x, rgb + 3 * x);
    }
    return true;
}

static void find_orientation(TIFF *tiff, int *orientation) {
    uint16_t tag = 0;
    uint32_t size = 0;
    const char *xmp = NULL;
    if (dk_tiff->TIFFGetField(tiff, TIFFTAG_ORIENTATION, &tag))
        *orientation = tag;
    else if (dk_tiff->TIFFGetField(tiff, TIFFTAG_XMLPACKET, &size, &xmp) && xmp)
        dk_xmp_orientation(xmp, size, orientation);
}

static dk_status decode(TIFF *tiff, source *from, dk_decoding *decoding) {
    layout l = {0};
    DK_TRY(describe_samples(tiff, &l));
    DK_TRY(describe_blocks(tiff, &l));
    const size_t block_bytes = l.planes * l.plane_bytes;
    DK_TRY(dk_decoding_admit(decoding, (size_t)l.height * l.width * 3 + block_bytes));
    DK_TRY(dk_image_new(l.height, l.width, 3, decoding->image));
    DK_AUTO_FREE uint8_t *block = NULL;
    DK_TRY(dk_unpack_alloc(block_bytes, &block));
    /* Complaints so far were about tags that the pixels do not need. */
    from->fault[0] = '\0';
    for (uint32_t top = 0; top < l.height; top += l.block_height)
        for (uint32_t left = 0; left < l.width; left += l.block_width)
            if (!read_block(tiff, &l, top, left, block, decoding->image) || from->fault[0])
                return refuse_damaged(from);
    find_orientation(tiff, &decoding->orientation);
    return DK_OK;
}

#if DK_TIFF_HAS_OPEN_OPTIONS
static dk_status open_source(source *from, size_t limit, TIFF **tiff) {
    TIFFOpenOptions *options = dk_tiff->TIFFOpenOptionsAlloc();
    if (!options)
        return dk_fail_memory();
    dk_tiff->TIFFOpenOptionsSetErrorHandlerExtR(options, on_error, from);
    dk_tiff->TIFFOpenOptionsSetWarningHandlerExtR(options, on_warning, from);
    dk_tiff->TIFFOpenOptionsSetMaxSingleMemAlloc(
        options, (tmsize_t)DK_MIN(limit ? limit : SIZE_MAX, MAX_LIBRARY_ALLOCATION));
    *tiff = dk_tiff->TIFFClientOpenExt("photo", "r", from, on_read, on_write, on_seek, on_close,
                                       on_size, on_map, NULL, options);
    dk_tiff->TIFFOpenOptionsFree(options);
    return *tiff ? DK_OK : refuse_damaged(from);
}
#else
/* The handlers belong to the whole process, in which only this file uses libtiff. */
static _Thread_local source *current_source;

__attribute__((format(printf, 2, 0))) static void
on_any_error(const char *module, const char *format, va_list arguments) {
    (void)on_error(NULL, current_source, module, format, arguments);
}

__attribute__((format(printf, 2, 0))) static void
on_any_warning(const char *module, const char *format, va_list arguments) {
    (void)on_warning(NULL, current_source, module, format, arguments);
}

static void set_handlers(void) {
    dk_tiff->TIFFSetErrorHandler(on_any_error);
    dk_tiff->TIFFSetWarningHandler(on_any_warning);
}

/* The limit then covers our buffers, but not libtiff's own. */
static dk_status open_source(source *from, size_t limit, TIFF **tiff) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    (void)limit;
    pthread_once(&once, set_handlers);
    current_source = from;
    *tiff = dk_tiff->TIFFClientOpen("photo", "r", from, on_read, on_write, on_seek, on_close,
                                    on_size, on_map, NULL);
    return *tiff ? DK_OK : refuse_damaged(from);
}
#endif

dk_status dk_tiff_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding) {
    DK_TRY(dk_tiff_load());
    source from = {.bytes = bytes, .size = size};
    TIFF *tiff = NULL;
    DK_TRY(open_source(&from, decoding->limit, &tiff));
    const dk_status status = decode(tiff, &from, decoding);
    dk_tiff->TIFFClose(tiff);
    return status;
}
