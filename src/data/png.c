#include <endian.h>
#include <string.h>

#include "base/memory.h"
#include "data/codecs.h"
#include "data/image_libraries.h"

/* The limit on all chunks other than pixels, once inflated. */
#define MAX_METADATA_BYTES ((size_t)64 << 20)
#define SIGNATURE_BYTES 8

/* It holds no data, so its size is what any chunk takes beside its data. */
static const uint8_t end_chunk[] = {0, 0, 0, 0, 'I', 'E', 'N', 'D', 0xAE, 0x42, 0x60, 0x82};

static dk_status check(int error) {
    if (error == SPNG_OK)
        return DK_OK;
    if (error == SPNG_EMEM)
        return dk_fail_memory();
    if (error == SPNG_IO_EOF)
        return dk_fail(DK_ERR_INPUT, "the PNG is truncated");
    return dk_fail(DK_ERR_INPUT, "the PNG is damaged or unsupported (%s)",
                   dk_images->spng_strerror(error));
}

/* Of two chunks with one keyword, the last counts. */
static const struct spng_text *find_text(const struct spng_text *texts, uint32_t count,
                                         const char *keyword) {
    while (count-- > 0)
        if (texts[count].text && strcmp(texts[count].keyword, keyword) == 0)
            return &texts[count];
    return NULL;
}

static dk_status find_orientation(spng_ctx *png, int *orientation) {
    uint32_t count = 0;
    if (dk_images->spng_get_text(png, NULL, &count) != SPNG_OK)
        count = 0;
    DK_AUTO_FREE struct spng_text *texts = dk_alloc(count, sizeof *texts);
    if (!texts)
        return dk_fail_memory();
    if (count)
        DK_TRY(check(dk_images->spng_get_text(png, texts, &count)));
    const struct spng_text *xmp = find_text(texts, count, "XML:com.adobe.xmp");
    if (xmp)
        dk_xmp_orientation(xmp->text, strlen(xmp->text), orientation);
    struct spng_exif exif;
    if (dk_images->spng_get_exif(png, &exif) == SPNG_OK)
        return dk_exif_orientation((const uint8_t *)exif.data, exif.length, orientation);
    const struct spng_text *hex = find_text(texts, count, "Raw profile type exif");
    return hex ? dk_hex_exif_orientation(hex->text, strlen(hex->text), orientation) : DK_OK;
}

static dk_status decode(spng_ctx *png, dk_decoding *decoding) {
    dk_image *image = decoding->image;
    const size_t metadata =
        DK_MIN(decoding->limit ? decoding->limit : SIZE_MAX, MAX_METADATA_BYTES);
    DK_TRY(check(dk_images->spng_set_chunk_limits(png, metadata, metadata)));
    struct spng_ihdr header;
    DK_TRY(check(dk_images->spng_get_ihdr(png, &header)));
    DK_TRY(dk_decoding_admit(decoding, (size_t)header.height * header.width * 3));
    DK_TRY(dk_image_new(header.height, header.width, 3, image));
    DK_TRY(check(dk_images->spng_decode_image(png, image->pixels, 3 * dk_image_pixel_count(image),
                                              SPNG_FMT_RGB8, 0)));
    /* This checks the last of the pixel data, and finds metadata that follows it. */
    DK_TRY(check(dk_images->spng_decode_chunks(png)));
    return find_orientation(png, &decoding->orientation);
}

/* How much of the end chunk is missing from a file whose other chunks are whole, or else 0. */
static size_t count_missing_end(const uint8_t *bytes, size_t size) {
    size_t at = SIGNATURE_BYTES;
    while (at + sizeof end_chunk <= size) {
        uint32_t length = 0;
        memcpy(&length, bytes + at, sizeof length);
        if (memcmp(bytes + at, end_chunk, sizeof end_chunk) == 0)
            return 0;
        at += sizeof end_chunk + be32toh(length);
    }
    return at <= size && memcmp(bytes + at, end_chunk, size - at) == 0
               ? sizeof end_chunk - (size - at)
               : 0;
}

/* The file, and then what it lacks of its end chunk. */
typedef struct stream {
    const uint8_t *bytes;
    size_t left, missing;
} stream;

static int on_read(spng_ctx *png, void *user, void *to, size_t count) {
    (void)png;
    stream *from = user;
    if (count > from->left + from->missing)
        return SPNG_IO_EOF;
    const size_t stored = DK_MIN(count, from->left);
    memcpy(to, from->bytes, stored);
    memcpy((uint8_t *)to + stored, end_chunk + sizeof end_chunk - from->missing, count - stored);
    *from = (stream){from->bytes + stored, from->left - stored, from->missing - (count - stored)};
    return SPNG_OK;
}

dk_status dk_png_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding) {
    DK_TRY(dk_images_load());
    spng_ctx *png = dk_images->spng_ctx_new(0);
    if (!png)
        return dk_fail_memory();
    stream from = {bytes, size, count_missing_end(bytes, size)};
    dk_status status = check(dk_images->spng_set_png_stream(png, on_read, &from));
    if (status == DK_OK)
        status = decode(png, decoding);
    dk_images->spng_ctx_free(png);
    return status;
}
