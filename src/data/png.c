#include <endian.h>
#include <setjmp.h>
#include <string.h>

#include "base/memory.h"
#include "data/codecs.h"
#include "data/image_libraries.h"

/* The limit on all chunks other than pixels, once inflated. */
#define MAX_METADATA_BYTES ((size_t)64 << 20)
/* libpng's own rows and zlib's window. */
#define WORKING_BYTES ((size_t)4 << 20)
#define SIGNATURE_BYTES 8

/* It holds no data, so its size is what any chunk takes beside its data. */
static const uint8_t end_chunk[] = {0, 0, 0, 0, 'I', 'E', 'N', 'D', 0xAE, 0x42, 0x60, 0x82};

typedef struct decoder {
    png_structp png;
    png_infop info;
    /* What is left of the file, and then what it lacks of its end chunk. */
    const uint8_t *bytes;
    size_t left, missing;
    size_t room;       /* for libpng's further allocations */
    dk_status failure; /* its reason is already set */
    jmp_buf escape;
} decoder;

/* libpng's callbacks must not return from a failure. The first one is reported. */
static _Noreturn void on_error(png_structp png, const char *message) {
    decoder *state = dk_images->png_get_error_ptr(png);
    if (state->failure == DK_OK)
        state->failure = dk_fail(DK_ERR_INPUT, "the PNG is damaged or unsupported (%s)", message);
    longjmp(state->escape, 1);
}

/* libpng only warns of a wrong checksum after the last row. Surplus data does no harm. */
static void on_warning(png_structp png, const char *message) {
    if (strncmp(message, "IDAT: ", strlen("IDAT: ")) == 0 && !strstr(message, "Too m") &&
        !strstr(message, "Extra") && !strstr(message, "palette index"))
        on_error(png, message);
}

static void *on_allocate(png_structp png, png_alloc_size_t bytes) {
    decoder *state = dk_images->png_get_mem_ptr(png);
    if (bytes > state->room) {
        state->failure = dk_fail(DK_ERR_INPUT, "the PNG has too much metadata; save it without");
        return NULL;
    }
    state->room -= bytes;
    void *block = malloc(bytes);
    if (!block)
        state->failure = dk_fail_memory();
    return block;
}

static void on_free(png_structp png, void *block) {
    (void)png;
    free(block);
}

static void on_read(png_structp png, png_bytep to, size_t count) {
    decoder *state = dk_images->png_get_error_ptr(png);
    if (count > state->left + state->missing)
        state->failure = dk_fail(DK_ERR_INPUT, "the PNG is truncated");
    if (state->failure != DK_OK) /* libpng itself would skip a chunk that it has no memory for */
        longjmp(state->escape, 1);
    const size_t stored = DK_MIN(count, state->left);
    memcpy(to, state->bytes, stored);
    memcpy(to + stored, end_chunk + sizeof end_chunk - state->missing, count - stored);
    state->bytes += stored;
    state->left -= stored;
    state->missing -= count - stored;
}

/* Of two chunks with one keyword, the last counts. */
static const char *find_text(const decoder *state, const char *keyword) {
    png_textp texts = NULL;
    for (int i = dk_images->png_get_text(state->png, state->info, &texts, NULL); i-- > 0;)
        if (texts[i].text && strcmp(texts[i].key, keyword) == 0)
            return texts[i].text;
    return NULL;
}

static dk_status find_orientation(const decoder *state, int *orientation) {
    const char *xmp = find_text(state, "XML:com.adobe.xmp");
    if (xmp)
        dk_xmp_orientation(xmp, strlen(xmp), orientation);
    png_uint_32 size = 0;
    png_bytep exif = NULL;
    if (dk_images->png_get_eXIf_1(state->png, state->info, &size, &exif))
        return dk_exif_orientation(exif, size, orientation);
    const char *hex = find_text(state, "Raw profile type exif");
    return hex ? dk_hex_exif_orientation(hex, strlen(hex), orientation) : DK_OK;
}

static void read_header(decoder *state) {
    static const png_byte wanted[][5] = {"eXIf", "iTXt", "tEXt", "zTXt"};
    png_structp png = state->png;
    dk_images->png_set_read_fn(png, state, on_read);
    dk_images->png_set_user_limits(png, PNG_UINT_31_MAX, PNG_UINT_31_MAX); /* ours are lower */
    dk_images->png_set_chunk_malloc_max(png, MAX_METADATA_BYTES);
    dk_images->png_set_keep_unknown_chunks(png, PNG_HANDLE_CHUNK_NEVER, NULL, -1);
    dk_images->png_set_keep_unknown_chunks(png, PNG_HANDLE_CHUNK_AS_DEFAULT, wanted[0],
                                           DK_COUNT(wanted));
    dk_images->png_read_info(png, state->info);
}

static dk_status decode(decoder *state, dk_decoding *decoding) {
    png_structp png = state->png;
    read_header(state);
    const size_t height = dk_images->png_get_image_height(png, state->info);
    const size_t width = dk_images->png_get_image_width(png, state->info);
    DK_TRY(dk_decoding_admit(decoding, height * width * 3));
    DK_TRY(dk_image_new(height, width, 3, decoding->image));
    dk_images->png_set_expand(png);
    dk_images->png_set_strip_16(png);
    dk_images->png_set_strip_alpha(png);
    dk_images->png_set_gray_to_rgb(png);
    const int passes = dk_images->png_set_interlace_handling(png);
    dk_images->png_read_update_info(png, state->info);
    if (dk_images->png_get_rowbytes(png, state->info) != 3 * width)
        on_error(png, "its pixels do not convert to RGB");
    for (int pass = 0; pass < passes; pass++)
        for (size_t y = 0; y < height; y++)
            dk_images->png_read_row(png, dk_image_row(decoding->image, (int)y), NULL);
    /* This checks the last of the pixel data, and finds metadata that follows it. */
    dk_images->png_read_end(png, state->info);
    return find_orientation(state, &decoding->orientation);
}

/* A separate function, because longjmp may clobber the locals of the one that calls setjmp. */
static dk_status decode_or_escape(decoder *state, dk_decoding *decoding) {
    if (setjmp(state->escape))
        return state->failure;
    state->png = dk_images->png_create_read_struct_2(PNG_LIBPNG_VER_STRING, state, on_error,
                                                     on_warning, state, on_allocate, on_free);
    state->info = state->png ? dk_images->png_create_info_struct(state->png) : NULL;
    return state->info ? decode(state, decoding) : dk_fail_memory();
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

dk_status dk_png_decode(const uint8_t *bytes, size_t size, dk_decoding *decoding) {
    DK_TRY(dk_images_load());
    const size_t metadata =
        DK_MIN(decoding->limit ? decoding->limit : SIZE_MAX, MAX_METADATA_BYTES);
    decoder state = {.bytes = bytes,
                     .left = size,
                     .missing = count_missing_end(bytes, size),
                     .room = metadata + WORKING_BYTES};
    const dk_status status = decode_or_escape(&state, decoding);
    dk_images->png_destroy_read_struct(&state.png, &state.info, NULL);
    return status;
}
