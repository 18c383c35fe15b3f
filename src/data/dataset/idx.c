/* MNIST's format: two zeros, a type, a rank, the big-endian length of each axis, then the data. */
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/text.h"
#include "data/archive_libraries.h"
#include "data/dataset/reader.h"
#include "data/unpack.h"

#define TYPE_UNSIGNED_BYTE 0x08
#define MAX_AXES 4
#define GZIP_SUFFIX ".gz"

typedef struct idx_array {
    int rank;
    size_t dims[MAX_AXES];
    uint8_t *bytes;
    size_t size;
} idx_array;

bool dk_is_idx_images_name(const char *name) {
    return name[0] != '.' && strstr(name, "images") &&
           (strstr(name, "idx") || strstr(name, "ubyte"));
}

static dk_status refuse_stream(gzFile file) {
    int code = Z_OK;
    (void)dk_archives->gzerror(file, &code);
    if (code == Z_ERRNO)
        return dk_fail_errno(DK_ERR_INPUT, "cannot be read");
    if (code == Z_MEM_ERROR)
        return dk_fail_memory();
    return dk_fail(DK_ERR_INPUT, code == Z_OK || code == Z_BUF_ERROR ? "the file is truncated"
                                                                     : "the gzip data is damaged");
}

static dk_status read_exactly(gzFile file, void *bytes, size_t count) {
    return dk_archives->gzfread(bytes, 1, count, file) == count ? DK_OK : refuse_stream(file);
}

/* Reading to the end is also what makes zlib verify the checksum. */
static dk_status expect_end(gzFile file) {
    if (dk_archives->gzfread(&(char){0}, 1, 1, file) == 1)
        return dk_fail(DK_ERR_INPUT, "the file holds more than its header says");
    int code = Z_OK;
    (void)dk_archives->gzerror(file, &code);
    return code == Z_OK ? DK_OK : refuse_stream(file);
}

static dk_status read_array(gzFile file, size_t file_size, idx_array *array) {
    uint8_t word[4];
    DK_TRY(read_exactly(file, word, sizeof word));
    if (word[0] || word[1] || word[3] < 1 || word[3] > MAX_AXES)
        return dk_fail(DK_ERR_INPUT, "not IDX images or labels; if it is an archive, unpack it");
    if (word[2] != TYPE_UNSIGNED_BYTE)
        return dk_fail(DK_ERR_INPUT, "IDX type 0x%02X is not unsigned bytes; save the data as .npz",
                       word[2]);
    array->rank = word[3];
    size_t size = 1;
    for (int axis = 0; axis < array->rank; axis++) {
        DK_TRY(read_exactly(file, word, sizeof word));
        array->dims[axis] =
            (size_t)word[0] << 24 | (size_t)word[1] << 16 | (size_t)word[2] << 8 | word[3];
        if (__builtin_mul_overflow(size, array->dims[axis], &size))
            return dk_fail(DK_ERR_INPUT, "the IDX header is damaged");
    }
    if (dk_archives->gzdirect(file) && size > file_size)
        return dk_fail(DK_ERR_INPUT,
                       "the file is truncated: it has %zu bytes, and its data needs %zu", file_size,
                       size);
    DK_TRY(dk_unpack_check(size, file_size));
    DK_TRY(dk_unpack_check(size + array->dims[0] * DK_BYTES_PER_SAMPLE, file_size));
    array->size = size;
    DK_TRY(dk_unpack_alloc(size, &array->bytes));
    DK_TRY(read_exactly(file, array->bytes, size));
    return expect_end(file);
}

/* Free `bytes` whatever the result. */
static dk_status load_array(const char *path, idx_array *array) {
    *array = (idx_array){0};
    struct stat info;
    if (stat(path, &info) != 0)
        return dk_fail_errno(DK_ERR_INPUT, "cannot open %s", path);
    if (!S_ISREG(info.st_mode))
        return dk_fail(DK_ERR_INPUT, "%s is not a regular file", path);
    DK_TRY(dk_archives_load());
    gzFile file = dk_archives->gzopen(path, "rbe");
    if (!file)
        return dk_fail_errno(DK_ERR_INPUT, "cannot open %s", path);
    const dk_status status = read_array(file, (size_t)info.st_size, array);
    (void)dk_archives->gzclose(file);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "%s", path);
}

static size_t length_without_gzip(const char *name) {
    const size_t length = strlen(name), suffix = strlen(GZIP_SUFFIX);
    return length > suffix && strcmp(name + length - suffix, GZIP_SUFFIX) == 0 ? length - suffix
                                                                               : length;
}

/* train-images-idx3-ubyte goes with train-labels-idx1-ubyte; either may be gzipped. */
static dk_status find_labels(const char *images, dk_path *path) {
    const char *name = dk_path_name(images);
    *path = dk_path_beside(images, name);
    char *own = path->text + (name - images);
    own[length_without_gzip(own)] = '\0';
    char *word = strstr(own, "images");
    if (!word)
        return dk_fail(DK_ERR_INPUT,
                       "%s: to be paired with its labels, name it like train-images-idx3-ubyte, "
                       "beside train-labels-idx1-ubyte",
                       images);
    memcpy(word, "labels", sizeof "labels" - 1);
    char *rank = strstr(word, "idx");
    if (rank && (rank[3] == '3' || rank[3] == '4'))
        rank[3] = '1';
    if (access(path->text, F_OK) == 0)
        return DK_OK;
    dk_text_append(path->text, sizeof path->text, GZIP_SUFFIX);
    if (access(path->text, F_OK) == 0)
        return DK_OK;
    return dk_fail(DK_ERR_INPUT, "%s has no labels: there is no %.*s beside it, gzipped or not",
                   images, (int)length_without_gzip(own), own);
}

/* A file and its gzipped copy, as torchvision leaves them, count as one. */
static dk_status find_images(const dk_dataset_request *request, const dk_listing *listing,
                             dk_path *path) {
    const char *found = NULL;
    for (size_t i = 0; i < listing->count; i++) {
        const char *name = listing->entries[i]->d_name;
        if (!dk_is_idx_images_name(name) || dk_split_of_name(name) != request->split)
            continue;
        if (!found)
            found = name;
        else if (length_without_gzip(name) != strlen(found) ||
                 strncmp(name, found, strlen(found)) != 0)
            return dk_fail(DK_ERR_INPUT, "%s holds both %s and %s; name the file to use",
                           request->path, found, name);
    }
    if (!found)
        return dk_fail(DK_ERR_INPUT, "%s holds no IDX %s images; name a file to use it anyway",
                       request->path, dk_split_name(request->split));
    *path = dk_path_join(request->path, found);
    return DK_OK;
}

static dk_status read_picture(const dk_dataset *dataset, const dk_part *part, size_t row,
                              float *sample) {
    (void)part;
    const size_t bytes =
        dk_image_pixel_count(&dataset->picture) * (size_t)dataset->picture.channels;
    return dk_dataset_convert_picture(dataset, dataset->loaded + row * bytes, false, sample);
}

static dk_status load_images(dk_dataset *dataset, const dk_dataset_request *request,
                             const char *path) {
    idx_array images;
    const dk_status status = load_array(path, &images);
    dataset->loaded = images.bytes;
    dataset->loaded_bytes = images.size;
    DK_TRY(status);
    if (images.rank == 1)
        return dk_fail(DK_ERR_INPUT, "%s holds labels; give the images file or their folder", path);
    const size_t height = images.dims[1], width = images.dims[2];
    const size_t channels = images.rank == 4 ? images.dims[3] : 1;
    if (DK_MIN(height, width) < 1 || DK_MAX(height, width) > DK_MAX_SAMPLE_SIDE ||
        (channels != 1 && channels != 3))
        return dk_fail(DK_ERR_INPUT,
                       "%s does not hold grey or RGB pictures of 1 to %d a side; save the data as "
                       ".npz",
                       path, DK_MAX_SAMPLE_SIDE);
    const dk_image picture = {.size = {(int)height, (int)width}, .channels = (int)channels};
    DK_TRY(dk_dataset_expect_pictures(dataset, request, path, picture));
    dataset->read = read_picture;
    return dk_dataset_add_part(dataset, path, images.dims[0]);
}

static dk_status load_labels(dk_dataset *dataset, const char *images) {
    dk_path path;
    DK_TRY(find_labels(images, &path));
    dataset->labels_path = strdup(path.text);
    if (!dataset->labels_path)
        return dk_fail_memory();
    idx_array labels;
    const dk_status status = load_array(path.text, &labels);
    DK_AUTO_FREE uint8_t *bytes = labels.bytes;
    DK_TRY(status);
    if (labels.rank != 1)
        return dk_fail(DK_ERR_INPUT, "%s has %d axes, but labels have one", path.text, labels.rank);
    if (labels.dims[0] != dataset->count)
        return dk_fail(DK_ERR_INPUT, "%s has %zu labels, but %s has %zu images", path.text,
                       labels.dims[0], images, dataset->count);
    for (size_t i = 0; i < dataset->count; i++)
        dataset->labels[i] = bytes[i];
    return DK_OK;
}

dk_status dk_idx_open(dk_dataset *dataset, const dk_dataset_request *request,
                      const dk_listing *listing) {
    dk_path found;
    if (listing)
        DK_TRY(find_images(request, listing, &found));
    const char *images = listing ? found.text : request->path;
    DK_TRY(load_images(dataset, request, images));
    return load_labels(dataset, images);
}
