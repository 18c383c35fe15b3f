#include <setjmp.h>
#include <stdio.h>
#include <string.h>

#include <jpeglib.h>

#include <jerror.h>

#include "data/codecs.h"
#include "data/image_libraries.h"

/* Encoders write about ten. Each costs a pass over the image, however few bytes it has. */
#define MAX_SCANS 200
#define XMP_PREFIX "http://ns.adobe.com/xap/1.0/"

typedef struct decoder {
    struct jpeg_decompress_struct jpeg;
    struct jpeg_error_mgr errors;
    struct jpeg_progress_mgr progress;
    jmp_buf escape;
} decoder;

/* libjpeg's callbacks must not return from a failure. The reason is already set. */
static _Noreturn void escape(j_common_ptr jpeg) {
    longjmp(((decoder *)jpeg->client_data)->escape, 1);
}

static void on_error(j_common_ptr jpeg) {
    char message[JMSG_LENGTH_MAX];
    jpeg->err->format_message(jpeg, message);
    if (jpeg->err->msg_code == JWRN_JPEG_EOF)
        dk_set_error("the JPEG is truncated");
    else
        dk_set_error("the JPEG is damaged or unsupported (%s)", message);
    escape(jpeg);
}

/* After most warnings, libjpeg makes up the pixels that it could not read. */
static void on_message(j_common_ptr jpeg, int level) {
    const int code = jpeg->err->msg_code;
    const bool harmless = code == JWRN_EXTRANEOUS_DATA || code == JWRN_JFIF_MAJOR ||
                          code == JWRN_ADOBE_XFORM || code == JWRN_NOT_SEQUENTIAL;
    if (level < 0 && !harmless)
        on_error(jpeg);
}

static void on_progress(j_common_ptr jpeg) {
    if (((j_decompress_ptr)jpeg)->input_scan_number > MAX_SCANS) {
        dk_set_error("the JPEG has more than %d scans; save it again", MAX_SCANS);
        escape(jpeg);
    }
}

static bool starts_with(jpeg_saved_marker_ptr marker, const char *prefix, size_t bytes) {
    return marker->data_length > bytes && memcmp(marker->data, prefix, bytes) == 0;
}

static dk_status find_orientation(j_decompress_ptr jpeg, int *orientation) {
    jpeg_saved_marker_ptr exif = NULL, xmp = NULL;
    for (jpeg_saved_marker_ptr marker = jpeg->marker_list; marker; marker = marker->next) {
        if (!exif && starts_with(marker, DK_EXIF_PREFIX, DK_EXIF_PREFIX_BYTES))
            exif = marker;
        if (starts_with(marker, XMP_PREFIX, sizeof XMP_PREFIX))
            xmp = marker;
    }
    if (xmp)
        dk_xmp_orientation((const char *)xmp->data, xmp->data_length, orientation);
    return exif ? dk_exif_orientation(exif->data + DK_EXIF_PREFIX_BYTES,
                                      exif->data_length - DK_EXIF_PREFIX_BYTES, orientation)
                : DK_OK;
}

/* With several scans, as in a progressive JPEG, libjpeg holds every coefficient too. */
static size_t bytes_to_decode(j_decompress_ptr jpeg) {
    size_t bytes = (size_t)jpeg->image_height * jpeg->image_width * (size_t)jpeg->num_components;
    for (int i = 0; dk_images->jpeg_has_multiple_scans(jpeg) && i < jpeg->num_components; i++)
        bytes += (size_t)jpeg->comp_info[i].height_in_blocks * jpeg->comp_info[i].width_in_blocks *
                 sizeof(JBLOCK);
    return bytes;
}

/* JPEG files hold inks the way Adobe wrote them, with 255 for none. */
static void inks_to_rgb(dk_image *image) {
    const size_t count = dk_image_pixel_count(image);
    for (size_t i = 0; i < count; i++) {
        uint8_t inks[4];
        memcpy(inks, image->pixels + 4 * i, sizeof inks);
        for (size_t channel = 0; channel < 3; channel++)
            image->pixels[3 * i + channel] = (uint8_t)((inks[channel] * inks[3] + 127) / 255);
    }
    image->channels = 3;
}

static dk_status decompress(j_decompress_ptr jpeg, dk_decoding *decoding) {
    dk_image *image = decoding->image;
    dk_images->jpeg_save_markers(jpeg, JPEG_APP0 + 1, 0xFFFF);
    dk_images->jpeg_read_header(jpeg, TRUE);
    DK_TRY(find_orientation(jpeg, &decoding->orientation));
    const int channels = jpeg->num_components;
    if (channels != 1 && channels != 3 && channels != 4)
        return dk_fail(DK_ERR_INPUT, "the JPEG has %d channels; save it as grey or RGB", channels);
    DK_TRY(dk_decoding_admit(decoding, bytes_to_decode(jpeg)));
    DK_TRY(dk_image_new(jpeg->image_height, jpeg->image_width, channels, image));

    dk_images->jpeg_start_decompress(jpeg);
    while (jpeg->output_scanline < jpeg->output_height) {
        JSAMPROW row = dk_image_row(image, (int)jpeg->output_scanline);
        dk_images->jpeg_read_scanlines(jpeg, &row, 1);
    }
    if (channels == 4)
        inks_to_rgb(image);
    return DK_OK;
}

/* A separate function, because longjmp may clobber the locals of the one that calls setjmp. */
static dk_status decode_or_escape(decoder *state, const uint8_t *bytes, size_t size,
                                  dk_decoding *decoding) {
    if (setjmp(state->escape))
        return state->errors.msg_code == JERR_OUT_OF_MEMORY
                   ? dk_fail(DK_ERR_SYSTEM, "decoding the JPEG takes more memory than this process "
                                            "can get; scale it down")
                   : DK_ERR_INPUT;
    dk_images->jpeg_create_decompress(&state->jpeg);
    state->jpeg.progress = &state->progress;
    dk_images->jpeg_mem_src(&state->jpeg, bytes, size);
    return decompress(&state->jpeg, decoding);
}

dk_status dk_jpeg_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding) {
    DK_TRY(dk_images_load());
    decoder state = {.progress.progress_monitor = on_progress};
    state.jpeg.err = dk_images->jpeg_std_error(&state.errors);
    state.jpeg.client_data = &state;
    state.errors.error_exit = on_error;
    state.errors.emit_message = on_message;
    const dk_status status = decode_or_escape(&state, bytes, size, decoding);
    dk_images->jpeg_destroy_decompress(&state.jpeg);
    return status;
}
