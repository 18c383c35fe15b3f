/* Reads rather than maps: an enclave would copy a mapped file whole, and elsewhere its bytes could
 * change between the check and the use. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/memory.h"
#include "seal/chunks.h"

#define COPY_BLOCK_BYTES ((size_t)1 << 20)

struct dk_sealed {
    int fd;
    char *path;
    size_t size, chunks;
    dk_file_key key;
};

static const char *const kind_names[] = {[DK_SEALED_DATASET] = "a data set",
                                         [DK_SEALED_INPUTS] = "inputs",
                                         [DK_SEALED_RESULT] = "a result",
                                         [DK_SEALED_CHECKPOINT] = "a checkpoint"};

static int open_file(const char *path) {
    return open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
}

static dk_status refuse_truncated(const char *path) {
    return dk_fail(DK_ERR_INPUT, "%s is truncated, or was changed at its end; copy it again", path);
}

static dk_status read_stored(int fd, const char *path, size_t offset, void *bytes, size_t count) {
    for (size_t done = 0; done < count;) {
        const ssize_t got = pread(fd, (char *)bytes + done, count - done, (off_t)(offset + done));
        if (got == 0)
            return refuse_truncated(path);
        if (got < 0 && errno != EINTR)
            return dk_fail_errno(DK_ERR_INPUT, "cannot read %s", path);
        done += got > 0 ? (size_t)got : 0;
    }
    return DK_OK;
}

static bool has_magic(int fd) {
    char magic[sizeof DK_SEALED_MAGIC - 1];
    return pread(fd, magic, sizeof magic, 0) == sizeof magic &&
           memcmp(magic, DK_SEALED_MAGIC, sizeof magic) == 0;
}

bool dk_is_sealed(const char *path) {
    struct stat info;
    const int fd = stat(path, &info) == 0 && S_ISREG(info.st_mode) ? open_file(path) : -1;
    if (fd < 0)
        return false;
    const bool found = has_magic(fd);
    close(fd);
    return found;
}

static dk_status read_header(int fd, const char *path, dk_sealed_header *header) {
    if (fd < 0)
        return dk_fail_errno(DK_ERR_INPUT, "cannot open %s", path);
    if (!has_magic(fd))
        return dk_fail(DK_ERR_INPUT,
                       "%s is not a sealed file, and sealed and plain files do not mix; see "
                       "'darknight seal --help'",
                       path);
    DK_TRY(read_stored(fd, path, 0, header, sizeof *header));
    if (header->version != DK_SEALED_VERSION)
        return dk_fail(DK_ERR_INPUT,
                       "%s is sealed in format %u, and this darknight reads format %d; upgrade it",
                       path, header->version, DK_SEALED_VERSION);
    if (header->kind == 0 || header->kind >= DK_COUNT(kind_names))
        return dk_fail(DK_ERR_INPUT, "%s was changed in its header; copy it again", path);
    return DK_OK;
}

dk_status dk_sealed_peek(const char *path, dk_sealed_kind *kind, dk_parties *parties) {
    dk_sealed_header header;
    const int fd = open_file(path);
    const dk_status status = read_header(fd, path, &header);
    if (fd >= 0)
        close(fd);
    DK_TRY(status);
    *kind = (dk_sealed_kind)header.kind;
    *parties = header.parties;
    return DK_OK;
}

static dk_status expect_party(const char *path, const char *role, const dk_public_key *found,
                              const dk_public_key *wanted) {
    if (dk_public_key_equal(found, wanted))
        return DK_OK;
    return dk_fail(DK_ERR_INPUT,
                   "%s was sealed with another %s key, %s, not %s; use that key, or seal it again",
                   path, role, dk_public_key_name(found).text, dk_public_key_name(wanted).text);
}

static size_t chunk_bytes(const dk_sealed *sealed, size_t index) {
    return DK_MIN(sealed->size - index * DK_CHUNK_BYTES, DK_CHUNK_BYTES);
}

static dk_status open_chunk(const dk_sealed *sealed, dk_gcm *cipher, size_t index, uint8_t *chunk) {
    const size_t bytes = chunk_bytes(sealed, index);
    const bool is_last = index + 1 == sealed->chunks;
    DK_TRY(read_stored(sealed->fd, sealed->path, dk_chunk_offset(index), chunk,
                       bytes + DK_GCM_TAG_BYTES));
    const dk_status status = dk_chunk_transform(cipher, DK_GCM_OPEN, index, is_last, chunk, bytes);
    if (status != DK_ERR_INTEGRITY)
        return status;
    if (is_last && index)
        return refuse_truncated(sealed->path);
    return dk_fail(DK_ERR_INPUT,
                   "%s: %schunk %zu of %zu was %schanged, reordered or taken from another file; "
                   "copy the file again",
                   sealed->path, index ? "" : "the header or ", index + 1, sealed->chunks,
                   is_last ? "truncated, " : "");
}

/* Opens at least one chunk. `bytes` is NULL to check only. */
static dk_status open_range(const dk_sealed *sealed, size_t offset, uint8_t *bytes, size_t count) {
    uint8_t chunk[DK_STORED_CHUNK_BYTES];
    dk_gcm *cipher = NULL;
    dk_status status = dk_gcm_new(sealed->key.bytes, &cipher);
    for (size_t done = 0; status == DK_OK;) {
        const size_t index = (offset + done) / DK_CHUNK_BYTES;
        const size_t skipped = (offset + done) % DK_CHUNK_BYTES;
        const size_t taken = DK_MIN(count - done, DK_CHUNK_BYTES - skipped);
        status = open_chunk(sealed, cipher, index, chunk);
        if (status == DK_OK && bytes)
            memcpy(bytes + done, chunk + skipped, taken);
        done += taken;
        if (done == count)
            break;
    }
    dk_gcm_free(cipher);
    explicit_bzero(chunk, sizeof chunk);
    return status;
}

/* Only an empty content ends with an empty chunk. */
static dk_status measure(dk_sealed *sealed) {
    struct stat info;
    if (fstat(sealed->fd, &info) != 0)
        return dk_fail_errno(DK_ERR_INPUT, "cannot read %s", sealed->path);
    if ((size_t)info.st_size < dk_chunk_offset(0) + DK_GCM_TAG_BYTES)
        return refuse_truncated(sealed->path);
    const size_t stored = (size_t)info.st_size - dk_chunk_offset(0);
    sealed->chunks = dk_divide_up(stored, DK_STORED_CHUNK_BYTES);
    if (sealed->chunks > 1 &&
        (size_t)info.st_size <= dk_chunk_offset(sealed->chunks - 1) + DK_GCM_TAG_BYTES)
        return refuse_truncated(sealed->path);
    sealed->size = stored - sealed->chunks * DK_GCM_TAG_BYTES;
    return DK_OK;
}

static dk_status check_file(dk_sealed *sealed, const dk_seal *seal, dk_sealed_kind kind) {
    const char *path = sealed->path;
    dk_sealed_header header;
    sealed->fd = open_file(path);
    DK_TRY(read_header(sealed->fd, path, &header));
    DK_TRY(expect_party(path, "trusted side's", &header.parties.trusted, &seal->parties.trusted));
    DK_TRY(expect_party(path, "owner's", &header.parties.owner, &seal->parties.owner));
    if (header.kind != kind)
        return dk_fail(DK_ERR_INPUT, "%s was sealed as %s, not as %s; see 'darknight seal --help'",
                       path, kind_names[header.kind], kind_names[kind]);
    DK_TRY(measure(sealed));
    DK_TRY(dk_file_key_derive(seal, &header, &sealed->key));
    return open_range(sealed, 0, NULL, sealed->size);
}

dk_status dk_sealed_open(const char *path, const dk_seal *seal, dk_sealed_kind kind,
                         dk_sealed **sealed) {
    *sealed = NULL;
    dk_sealed *opened = calloc(1, sizeof *opened);
    if (!opened)
        return dk_fail_memory();
    opened->fd = -1;
    opened->path = strdup(path);
    const dk_status status = opened->path ? check_file(opened, seal, kind) : dk_fail_memory();
    if (status == DK_OK)
        *sealed = opened;
    else
        dk_sealed_close(opened);
    return status;
}

void dk_sealed_close(dk_sealed *sealed) {
    if (!sealed)
        return;
    if (sealed->fd >= 0)
        close(sealed->fd);
    free(sealed->path);
    dk_free_secret(sealed, sizeof *sealed);
}

size_t dk_sealed_size(const dk_sealed *sealed) {
    return sealed->size;
}

const char *dk_sealed_path(const dk_sealed *sealed) {
    return sealed->path;
}

dk_status dk_sealed_read(const dk_sealed *sealed, size_t offset, void *bytes, size_t count) {
    if (offset > sealed->size || count > sealed->size - offset)
        return dk_fail(DK_ERR_INPUT, "%s holds less than it should; make it again", sealed->path);
    return count ? open_range(sealed, offset, bytes, count) : DK_OK;
}

dk_status dk_sealed_copy(const dk_sealed *sealed, dk_output *output, dk_sealed_block_fn *watch,
                         void *user) {
    uint8_t *block = dk_alloc(COPY_BLOCK_BYTES, 1);
    if (!block)
        return dk_fail_memory();
    dk_status status = DK_OK;
    for (size_t done = 0; status == DK_OK && done < sealed->size; done += COPY_BLOCK_BYTES) {
        const size_t bytes = DK_MIN(sealed->size - done, COPY_BLOCK_BYTES);
        status = dk_sealed_read(sealed, done, block, bytes);
        if (status == DK_OK)
            status = dk_output_write(output, block, bytes);
        if (status == DK_OK && watch)
            watch(user, done, block, bytes);
    }
    dk_free_secret(block, COPY_BLOCK_BYTES);
    return status;
}
