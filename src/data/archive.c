#include "data/archive.h"

#include <sys/stat.h>

#include "base/memory.h"
#include "base/text.h"
#include "data/unpack.h"

#define MAX_NAMES_SHOWN 8
/* A multiple of any element's size, and more than the longest header of format 1. */
#define CHUNK_BYTES ((size_t)1 << 17)

static dk_status refuse(zip_error_t *error) {
    if (dk_archives->zip_error_code_zip(error) == ZIP_ER_MEMORY)
        return dk_fail_memory();
    return dk_fail(DK_ERR_INPUT, "the archive is truncated, damaged or unsupported (%s)",
                   dk_archives->zip_error_strerror(error));
}

/* Read, not mapped: a mapping's pages would stay resident beside the arrays. */
dk_status dk_archive_open(const char *path, size_t limit, dk_archive *archive) {
    *archive = (dk_archive){.limit = limit};
    DK_TRY(dk_archives_load());
    struct stat info;
    if (stat(path, &info) != 0)
        return dk_fail_errno(DK_ERR_INPUT, "cannot be read");
    archive->file_size = (size_t)info.st_size;
    int code = 0;
    archive->zip = dk_archives->zip_open(path, ZIP_RDONLY, &code);
    if (archive->zip)
        return DK_OK;
    zip_error_t error;
    dk_archives->zip_error_init_with_code(&error, code);
    const dk_status status = refuse(&error);
    dk_archives->zip_error_fini(&error);
    return status;
}

void dk_archive_close(dk_archive *archive) {
    if (archive->zip)
        dk_archives->zip_discard(archive->zip);
    archive->zip = NULL;
}

dk_member_names dk_archive_names(const dk_archive *archive) {
    dk_member_names names = {""};
    const zip_int64_t count = dk_archives->zip_get_num_entries(archive->zip, 0);
    for (zip_int64_t i = 0; i < DK_MIN(count, MAX_NAMES_SHOWN); i++) {
        const char *name = dk_archives->zip_get_name(archive->zip, (zip_uint64_t)i, 0);
        dk_text_append(names.text, sizeof names.text, "%s%s", i ? ", " : "", name ? name : "?");
    }
    if (count > MAX_NAMES_SHOWN)
        dk_text_append(names.text, sizeof names.text, ", ...");
    return names;
}

dk_status dk_archive_reserve(dk_archive *archive, size_t bytes) {
    if (__builtin_add_overflow(archive->reserved, bytes, &archive->reserved))
        archive->reserved = SIZE_MAX;
    DK_TRY(dk_unpack_check(archive->reserved, archive->file_size));
    return dk_unpack_check_limit(archive->reserved, archive->limit,
                                 "give fewer samples or a .npy file, which is read in batches");
}

/* A member that is being read. */
typedef struct member {
    zip_file_t *file;
    size_t size, left;
    uint8_t *chunk;
} member;

static void close_member(member *m) {
    if (m->file)
        (void)dk_archives->zip_fclose(m->file);
    dk_free_secret(m->chunk, CHUNK_BYTES);
}

static dk_status open_member(const dk_archive *archive, zip_int64_t index, member *m) {
    zip_stat_t info;
    if (dk_archives->zip_stat_index(archive->zip, (zip_uint64_t)index, 0, &info) != 0 ||
        !(m->file = dk_archives->zip_fopen_index(archive->zip, (zip_uint64_t)index, 0)))
        return refuse(dk_archives->zip_get_error(archive->zip));
    m->size = m->left = info.size;
    m->chunk = dk_alloc(CHUNK_BYTES, 1);
    return m->chunk ? DK_OK : dk_fail_memory();
}

static dk_status read_chunk(member *m, size_t size) {
    size_t done = 0;
    zip_int64_t got = 1;
    for (; done < size && got > 0; done += (size_t)DK_MAX(got, 0))
        got = dk_archives->zip_fread(m->file, m->chunk + done, size - done);
    m->left -= done;
    /* Reading past the end is also what makes libzip verify the checksum. */
    if (got > 0 && m->left == 0)
        got = dk_archives->zip_fread(m->file, &(uint8_t){0}, 1);
    if (got < 0)
        return refuse(dk_archives->zip_file_get_error(m->file));
    if (done < size || (m->left == 0 && got > 0))
        return dk_fail(DK_ERR_INPUT, "the archive is damaged: the array is not of its stated size");
    return DK_OK;
}

static dk_status skip(member *m, size_t size) {
    for (size_t done = 0; done < size; done += CHUNK_BYTES)
        DK_TRY(read_chunk(m, DK_MIN(size - done, CHUNK_BYTES)));
    return DK_OK;
}

dk_status dk_archive_describe(dk_archive *archive, zip_int64_t index, dk_npy *npy) {
    __attribute__((cleanup(close_member))) member m = {0};
    DK_TRY(open_member(archive, index, &m));
    DK_TRY(dk_archive_reserve(archive, m.size));
    const size_t start = DK_MIN(m.size, CHUNK_BYTES);
    DK_TRY(read_chunk(&m, start));
    return dk_npy_parse_header(m.chunk, start, m.size, npy);
}

dk_status dk_archive_load(const dk_archive *archive, zip_int64_t index, dk_npy *npy,
                          uint8_t **data) {
    __attribute__((cleanup(close_member))) member m = {0};
    DK_TRY(open_member(archive, index, &m));
    const size_t width = npy->encoding.bytes, count = dk_npy_elements(npy);
    DK_TRY(dk_unpack_alloc(count * width, data));
    DK_TRY(skip(&m, npy->header_bytes));
    for (size_t done = 0; done < count; done += CHUNK_BYTES / width) {
        const size_t part = DK_MIN(count - done, CHUNK_BYTES / width);
        DK_TRY(read_chunk(&m, part * width));
        dk_npy_place(npy, m.chunk, done, part, *data);
    }
    npy->data = *data;
    npy->fortran_order = npy->encoding.swapped = false;
    return skip(&m, m.left);
}
