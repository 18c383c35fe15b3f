#include "serve/compression.h"

#include <limits.h>
#include <malloc.h>
#include <string.h>
#include <strings.h>

#include "base/memory.h"
#include "serve/server_libraries.h"

/* zlib takes the format as an addition to the window's bits. */
#define GZIP_FORMAT 16
#define EITHER_FORMAT 32
#define MEMORY_LEVEL 8
#define DEFLATE_STATE_BYTES ((size_t)300 << 10)
#define PIECE_BYTES (16 << 10)

static const char *const names[] = {NULL, "gzip", "deflate"};

const char *dk_coding_name(dk_coding coding) {
    return names[coding];
}

static bool is_word(const char *text, size_t length, const char *word) {
    return length == strlen(word) && strncasecmp(text, word, length) == 0;
}

static dk_coding find_coding(const char *text, size_t length) {
    if (is_word(text, length, "gzip") || is_word(text, length, "x-gzip"))
        return DK_CODING_GZIP;
    return is_word(text, length, "deflate") ? DK_CODING_DEFLATE : DK_CODING_NONE;
}

bool dk_coding_parse(const char *header, dk_coding *coding) {
    *coding = header ? find_coding(header, strlen(header)) : DK_CODING_NONE;
    return *coding || !header || strcasecmp(header, "identity") == 0;
}

dk_coding dk_coding_choose(const char *header) {
    dk_coding best = DK_CODING_NONE;
    double best_weight = 0;
    for (const char *at = header ? header : ""; *(at += strspn(at, ", \t"));) {
        const size_t length = strcspn(at, ",; \t"), entry = strcspn(at, ",");
        const char *equals = memchr(at, '=', entry);
        const double weight = equals ? strtod(equals + 1, NULL) : 1;
        const dk_coding coding = find_coding(at, length);
        if ((coding || is_word(at, length, "identity")) && weight > best_weight) {
            best = coding;
            best_weight = weight;
        }
        at += entry;
    }
    return best;
}

static void *allocate(void *user, unsigned count, unsigned size) {
    (void)user;
    return calloc(count, size);
}

/* zlib's window holds the data. */
static void wipe(void *user, void *block) {
    (void)user;
    dk_free_secret(block, malloc_usable_size(block));
}

static z_stream stream_over(const dk_body *body, char *into) {
    return (z_stream){.next_in = (Bytef *)body->bytes,
                      .next_out = (Bytef *)into,
                      .zalloc = allocate,
                      .zfree = wipe};
}

/* zlib counts in 32 bits. */
static unsigned left(const Bytef *at, const char *start, size_t size) {
    return (unsigned)DK_MIN(size - (size_t)((const char *)at - start), UINT_MAX);
}

/* With no `into`, this only counts. */
static dk_status inflate_body(const dk_body *body, size_t most, char *into, size_t *size) {
    z_stream z = stream_over(body, NULL);
    Bytef piece[PIECE_BYTES];
    int result = dk_httpd->inflateInit2_(&z, MAX_WBITS + EITHER_FORMAT, ZLIB_VERSION, sizeof z);
    for (*size = 0; result == Z_OK && *size <= most;) {
        z.avail_in = left(z.next_in, body->bytes, body->size);
        z.next_out = piece;
        z.avail_out = sizeof piece;
        result = dk_httpd->inflate(&z, Z_NO_FLUSH);
        const size_t count = sizeof piece - z.avail_out;
        if (into && count <= most - *size)
            memcpy(into + *size, piece, count);
        *size += count;
        /* A gzip file may have several members. */
        if (result == Z_STREAM_END && left(z.next_in, body->bytes, body->size))
            result = dk_httpd->inflateReset(&z);
    }
    (void)dk_httpd->inflateEnd(&z);
    explicit_bzero(piece, sizeof piece);
    if (result == Z_MEM_ERROR)
        return dk_fail_memory();
    return result == Z_STREAM_END || *size > most
               ? DK_OK
               : dk_fail(DK_ERR_INPUT, "the body is cut short, or is not compressed as its "
                                       "Content-Encoding says");
}

dk_status dk_inflated_size(const dk_body *body, size_t most, size_t *size) {
    return inflate_body(body, most, NULL, size);
}

dk_status dk_body_inflate(dk_body *body, size_t size) {
    dk_body plain = {.bytes = malloc(size + 1), .size = size};
    if (!plain.bytes)
        return dk_fail_memory();
    const dk_status status = inflate_body(body, size, plain.bytes, &size);
    dk_body_release(body);
    *body = plain;
    return status;
}

static size_t most_deflated(size_t size) {
    /* Without a stream, zlib's bound leaves out gzip's longer header. */
    return dk_httpd->deflateBound(NULL, size) + 32;
}

size_t dk_deflate_cost(size_t size) {
    return most_deflated(size) + DEFLATE_STATE_BYTES;
}

dk_status dk_body_deflate(dk_body *body, dk_coding coding) {
    const size_t room = most_deflated(body->size);
    dk_body packed = {.bytes = malloc(room), .json_size = body->json_size};
    if (!packed.bytes)
        return dk_fail_memory();
    z_stream z = stream_over(body, packed.bytes);
    int result = dk_httpd->deflateInit2_(&z, Z_BEST_SPEED, Z_DEFLATED,
                                         MAX_WBITS + (coding == DK_CODING_GZIP ? GZIP_FORMAT : 0),
                                         MEMORY_LEVEL, Z_DEFAULT_STRATEGY, ZLIB_VERSION, sizeof z);
    while (result == Z_OK) {
        z.avail_in = left(z.next_in, body->bytes, body->size);
        z.avail_out = left(z.next_out, packed.bytes, room);
        result = dk_httpd->deflate(&z, z.avail_in < UINT_MAX ? Z_FINISH : Z_NO_FLUSH);
    }
    packed.size = (size_t)((char *)z.next_out - packed.bytes);
    (void)dk_httpd->deflateEnd(&z);
    if (result != Z_STREAM_END) {
        dk_body_release(&packed);
        return dk_fail_memory();
    }
    dk_body_release(body);
    *body = packed;
    return DK_OK;
}
