#include "data/codecs.h"
#include "data/image_libraries.h"

/* Of all that is not pixels, once inflated. */
#define MAX_METADATA_BYTES ((size_t)64 << 20)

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

static dk_status decode(spng_ctx *png, dk_image *image, int *orientation) {
    DK_TRY(check(dk_images->spng_set_chunk_limits(png, MAX_METADATA_BYTES, MAX_METADATA_BYTES)));
    struct spng_ihdr header;
    DK_TRY(check(dk_images->spng_get_ihdr(png, &header)));
    DK_TRY(dk_image_new(header.height, header.width, 3, image));
    DK_TRY(check(dk_images->spng_decode_image(png, image->pixels, 3 * dk_image_pixel_count(image),
                                              SPNG_FMT_RGB8, 0)));
    /* This checks the last of the pixel data, and finds EXIF data that follows it. */
    DK_TRY(check(dk_images->spng_decode_chunks(png)));
    struct spng_exif exif;
    if (dk_images->spng_get_exif(png, &exif) != SPNG_OK)
        return DK_OK;
    return dk_exif_orientation((const uint8_t *)exif.data, exif.length, orientation);
}

dk_status dk_png_decode(const uint8_t *bytes, size_t size, dk_image *image, int *orientation) {
    DK_TRY(dk_images_load());
    spng_ctx *png = dk_images->spng_ctx_new(0);
    if (!png)
        return dk_fail_memory();
    dk_status status = check(dk_images->spng_set_png_buffer(png, bytes, size));
    if (status == DK_OK)
        status = decode(png, image, orientation);
    dk_images->spng_ctx_free(png);
    return status;
}
