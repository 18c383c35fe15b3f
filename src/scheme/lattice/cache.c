#include "scheme/lattice/cache.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <openssl/evp.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/cursor.h"
#include "base/file.h"
#include "base/text.h"

#define VERSION 1
#define MAGIC_BYTES 8
#define TABLE_MAGIC "DKTABLE"
#define SEED_MAGIC "DKSEED\0"
#define SEED_FILE "lattice.seed"
#define NAME_DIGITS 32
#define SUFFIX ".table"

typedef struct path {
    char text[PATH_MAX + NAME_DIGITS + 16];
} path;

static path path_in(const dk_table_cache *cache, const char *file) {
    path p = {""};
    dk_text_append(p.text, sizeof p.text, "%s/%s", cache->folder, file);
    return p;
}

static path path_of(const dk_table_cache *cache, const dk_table_name *name) {
    path p = path_in(cache, "");
    for (size_t i = 0; i < NAME_DIGITS / 2; i++)
        dk_text_append(p.text, sizeof p.text, "%02x", name->bytes[i]);
    dk_text_append(p.text, sizeof p.text, SUFFIX);
    return p;
}

static void tell(const dk_table_cache *cache, const char *what, const char *consequence) {
    char line[DK_ERROR_BYTES] = "";
    dk_text_append(line, sizeof line, "%s; %s", what, consequence);
    if (cache->setup.notify)
        cache->setup.notify(cache->setup.user, line);
}

static void stop_writing(dk_table_cache *cache) {
    tell(cache, dk_last_error(),
         "tables that are not cached are computed in each run (see --cache and --cache-limit)");
    cache->read_only = true;
}

/* Both kinds of file start with this: the magic, the version, a size and 32 bytes. */
static void write_header(uint8_t header[DK_TABLE_HEADER_BYTES], const char *magic, size_t bytes,
                         const uint8_t *name) {
    dk_writer writer = {memset(header, 0, DK_TABLE_HEADER_BYTES), DK_TABLE_HEADER_BYTES, false};
    dk_write_bytes(&writer, magic, MAGIC_BYTES);
    dk_write_uint(&writer, VERSION, 8);
    dk_write_uint(&writer, bytes, 8);
    dk_write_uint(&writer, 0, 8);
    dk_write_bytes(&writer, name, 32);
}

/* Neither follows a link nor waits for a pipe. Returns -1 unless the file has a header. */
static int open_file(const path *p, uint8_t header[DK_TABLE_HEADER_BYTES], struct stat *info) {
    const int fd = open(p->text, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (fd < 0 || (fstat(fd, info) == 0 && S_ISREG(info->st_mode) &&
                   pread(fd, header, DK_TABLE_HEADER_BYTES, 0) == DK_TABLE_HEADER_BYTES))
        return fd;
    close(fd);
    errno = EINVAL;
    return -1;
}

static bool is_ours_alone(const struct stat *info) {
    return info->st_uid == geteuid() && !(info->st_mode & (S_IWGRP | S_IWOTH));
}

static void discard(dk_table_cache *cache, const path *p) {
    char what[DK_ERROR_BYTES] = "";
    dk_text_append(what, sizeof what, "%s is damaged or foreign", p->text);
    if (!cache->told_of_damage)
        tell(cache, what, "such tables are computed again");
    cache->told_of_damage = true;
    (void)unlink(p->text);
}

/* Another user could plant links in a folder, and so have us write elsewhere. */
static dk_status find_folder(dk_table_cache *cache) {
    const char *base = getenv("XDG_CACHE_HOME"), *home = getenv("HOME");
    char *folder = cache->folder;
    if (cache->setup.cache)
        dk_text_append(folder, PATH_MAX, "%s", cache->setup.cache);
    else if (base && base[0] == '/')
        dk_text_append(folder, PATH_MAX, "%s/darknight", base);
    else if (home && home[0] == '/')
        dk_text_append(folder, PATH_MAX, "%s/.cache/darknight", home);
    else
        return dk_fail(DK_ERR_INPUT, "HOME names no folder for a cache");
    if (strlen(folder) + NAME_DIGITS + 16 >= PATH_MAX)
        return dk_fail(DK_ERR_INPUT, "the name of the cache's folder is too long");
    DK_TRY(dk_make_folders(folder));
    struct stat info;
    if (stat(folder, &info) != 0 || (info.st_mode & S_IWOTH) ||
        (info.st_uid != geteuid() && info.st_uid != 0))
        return dk_fail(DK_ERR_INPUT, "other users can write to %s", folder);
    return DK_OK;
}

static bool read_seed(dk_table_cache *cache, const path *p, dk_secret_key *seed) {
    uint8_t found[DK_TABLE_HEADER_BYTES], right[DK_TABLE_HEADER_BYTES];
    const uint8_t *stored = found + DK_TABLE_HEADER_BYTES - sizeof seed->bytes;
    struct stat info;
    const int fd = open_file(p, found, &info);
    if (fd < 0 && errno == ENOENT)
        return false;
    if (fd >= 0) {
        close(fd);
        write_header(right, SEED_MAGIC, 0, stored);
    }
    if (fd < 0 || !is_ours_alone(&info) || memcmp(found, right, sizeof right) != 0) {
        discard(cache, p);
        return false;
    }
    memcpy(seed->bytes, stored, sizeof seed->bytes);
    return true;
}

dk_status dk_table_cache_open(dk_table_cache *cache, const dk_scheme_setup *setup,
                              dk_secret_key *seed) {
    *cache = (dk_table_cache){.setup = *setup};
    DK_TRY(dk_secret_key_draw(seed));
    if (setup->cache && strcmp(setup->cache, "none") == 0)
        return DK_OK;
    if (find_folder(cache) == DK_OK) {
        const path p = path_in(cache, SEED_FILE);
        uint8_t header[DK_TABLE_HEADER_BYTES];
        write_header(header, SEED_MAGIC, 0, seed->bytes);
        if (read_seed(cache, &p, seed) ||
            dk_file_save(p.text, 0600, header, sizeof header) == DK_OK)
            return DK_OK;
    }
    stop_writing(cache);
    cache->folder[0] = '\0';
    return DK_OK;
}

dk_status dk_table_name_for(const dk_secret_key *seed, const dk_tiling *tiling,
                            const int16_t *weights, dk_table_name *name) {
    const uint64_t facts[] = {VERSION, tiling->ring->degree, tiling->ring->rank,
                              tiling->per_block ? tiling->x.cells : 0};
    dk_conv conv = tiling->sent;
    conv.window.in_h = conv.window.in_w = conv.window.out_h = conv.window.out_w = 0;
    EVP_MD_CTX *hash = EVP_MD_CTX_new();
    const bool hashed = hash && EVP_DigestInit_ex(hash, EVP_sha256(), NULL) &&
                        EVP_DigestUpdate(hash, seed, sizeof *seed) &&
                        EVP_DigestUpdate(hash, facts, sizeof facts) &&
                        EVP_DigestUpdate(hash, &conv, sizeof conv) &&
                        EVP_DigestUpdate(hash, weights, dk_conv_weights(&conv) * sizeof *weights) &&
                        EVP_DigestFinal_ex(hash, name->bytes, NULL);
    EVP_MD_CTX_free(hash);
    return hashed ? DK_OK
                  : dk_fail(DK_ERR_SYSTEM, "OpenSSL cannot run SHA-256; check its configuration");
}

int dk_table_cache_find(dk_table_cache *cache, const dk_table_name *name, size_t bytes) {
    const path p = path_of(cache, name);
    uint8_t found[DK_TABLE_HEADER_BYTES], right[DK_TABLE_HEADER_BYTES];
    write_header(right, TABLE_MAGIC, bytes, name->bytes);
    struct stat info;
    const int fd = open_file(&p, found, &info);
    if (fd < 0 && errno == ENOENT)
        return -1;
    if (fd >= 0 && (size_t)info.st_size == sizeof right + bytes &&
        memcmp(found, right, sizeof right) == 0) {
        (void)futimens(fd, NULL);
        cache->bytes_in_use += sizeof right + bytes;
        return fd;
    }
    if (fd >= 0)
        close(fd);
    discard(cache, &p);
    return -1;
}

void dk_table_cache_reject(dk_table_cache *cache, const dk_table_name *name) {
    const path p = path_of(cache, name);
    struct stat info;
    if (lstat(p.text, &info) == 0)
        cache->bytes_in_use -= DK_MIN(cache->bytes_in_use, (size_t)info.st_size);
    discard(cache, &p);
}

typedef struct entry {
    char file[NAME_DIGITS + sizeof SUFFIX];
    double used;
    size_t bytes;
} entry;

static int by_use(const void *a, const void *b) {
    const double first = ((const entry *)a)->used, second = ((const entry *)b)->used;
    return (first > second) - (first < second);
}

static bool names_a_table(const char *file) {
    return strspn(file, "0123456789abcdef") == NAME_DIGITS && !strcmp(file + NAME_DIGITS, SUFFIX);
}

/* Removes the tables that have lain unused the longest, until the rest take at most `room`. */
static void evict(const dk_table_cache *cache, size_t room) {
    DIR *folder = opendir(cache->folder);
    if (!folder)
        return;
    DK_AUTO_FREE entry *entries = NULL;
    size_t count = 0, capacity = 0, total = 0;
    for (const struct dirent *found; (found = readdir(folder));) {
        struct stat info;
        if (!names_a_table(found->d_name) ||
            fstatat(dirfd(folder), found->d_name, &info, AT_SYMLINK_NOFOLLOW) != 0 ||
            !dk_reserve(&entries, &capacity, count + 1, sizeof *entries))
            continue;
        entries[count] =
            (entry){.used = (double)info.st_mtim.tv_sec + 1e-9 * (double)info.st_mtim.tv_nsec,
                    .bytes = (size_t)info.st_size};
        memcpy(entries[count].file, found->d_name, sizeof entries->file);
        total += entries[count++].bytes;
    }
    if (count && total > room)
        qsort(entries, count, sizeof *entries, by_use);
    for (size_t i = 0; i < count && total > room; i++) {
        (void)unlinkat(dirfd(folder), entries[i].file, 0);
        total -= entries[i].bytes;
    }
    closedir(folder);
}

static dk_status save(dk_table_cache *cache, const dk_table_name *name, const int32_t *coefficients,
                      size_t bytes) {
    uint8_t header[DK_TABLE_HEADER_BYTES];
    /* A model that outgrows the cache keeps its first tables, or each would evict the next. */
    if (cache->bytes_in_use + sizeof header + bytes > cache->setup.cache_limit)
        return dk_fail(DK_ERR_INPUT, "this model's tables outgrow the cache in %s", cache->folder);
    evict(cache, cache->setup.cache_limit - sizeof header - bytes);
    write_header(header, TABLE_MAGIC, bytes, name->bytes);
    dk_output *output = NULL;
    DK_TRY(dk_output_open(path_of(cache, name).text, 0600, &output));
    dk_status status = dk_output_write(output, header, sizeof header);
    if (status == DK_OK)
        status = dk_output_write(output, coefficients, bytes);
    if (status == DK_OK)
        status = dk_output_commit(output);
    dk_output_close(output);
    cache->bytes_in_use += sizeof header + bytes;
    return status;
}

void dk_table_cache_save(dk_table_cache *cache, const dk_table_name *name,
                         const int32_t *coefficients, size_t bytes) {
    if (!cache->read_only && save(cache, name, coefficients, bytes) != DK_OK)
        stop_writing(cache);
}
