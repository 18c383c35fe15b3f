#include "files.h"

#include <png.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include "base/cursor.h"
#include "base/file.h"
#include "data/folder.h"

static scratch_path with_folder(const char *name) {
    const scratch_path path = scratch(name);
    assert_ok(dk_make_folders(dk_path_beside(path.text, "").text));
    return path;
}

void write_file(const char *name, const void *bytes, size_t size) {
    FILE *file = fopen(with_folder(name).text, "w");
    require(file && fwrite(bytes, 1, size, file) == size && fclose(file) == 0);
}

void write_text(const char *name, const char *text) {
    write_file(name, text, strlen(text));
}

void write_gzip(const char *name, const void *bytes, size_t size) {
    gzFile file = gzopen(with_folder(name).text, "wb");
    require(file && gzfwrite(bytes, 1, size, file) == size && gzclose(file) == Z_OK);
}

void write_png(const char *name, uint8_t level) {
    uint8_t pixels[4 * 4 * 3];
    memset(pixels, level, sizeof pixels);
    png_image image = {
        .version = PNG_IMAGE_VERSION, .width = 4, .height = 4, .format = PNG_FORMAT_RGB};
    require(png_image_write_to_file(&image, with_folder(name).text, 0, pixels, 0, NULL));
}

void cut_file(const char *name, size_t bytes) {
    struct stat info;
    require(stat(scratch(name).text, &info) == 0);
    require(truncate(scratch(name).text, info.st_size - (off_t)bytes) == 0);
}

void flip_byte(const char *name, long offset) {
    FILE *file = fopen(scratch(name).text, "r+");
    require(file && fseek(file, offset, offset < 0 ? SEEK_END : SEEK_SET) == 0);
    const int byte = fgetc(file);
    require(fseek(file, -1, SEEK_CUR) == 0 && fputc(byte ^ 0xFF, file) != EOF && fclose(file) == 0);
}

npy_file make_npy(const char *descr, const char *shape, const void *data, size_t size) {
    char header[128];
    const size_t length =
        (size_t)snprintf(header, sizeof header,
                         "{'descr': '%s', 'fortran_order': False, 'shape': %s, }\n", descr, shape);
    npy_file file;
    dk_writer writer = {.at = file.bytes, .left = sizeof file.bytes};
    dk_write_bytes(&writer, "\x93NUMPY\1", 8);
    dk_write_uint(&writer, length, 2);
    dk_write_bytes(&writer, header, length);
    dk_write_bytes(&writer, data, size);
    require(!writer.overrun);
    file.size = sizeof file.bytes - writer.left;
    return file;
}

dk_dataset_request plain_request(const char *path, dk_split split, dk_shape wanted) {
    return (dk_dataset_request){
        .path = path,
        .split = split,
        .wanted = wanted,
        .preprocessing = {.mean = {1, {0, 0, 0}}, .std = {1, {1, 1, 1}}},
    };
}

dk_dataset *open_dataset(const char *name, dk_split split, dk_shape wanted) {
    const scratch_path path = scratch(name);
    const dk_dataset_request request = plain_request(path.text, split, wanted);
    dk_dataset *dataset = NULL;
    assert_ok(dk_dataset_open(&request, &dataset));
    return dataset;
}

void assert_dataset_refused(const char *name, dk_split split, dk_shape wanted, const char *words) {
    const scratch_path path = scratch(name);
    const dk_dataset_request request = plain_request(path.text, split, wanted);
    dk_dataset *dataset = NULL;
    assert_fails(dk_dataset_open(&request, &dataset), DK_ERR_INPUT, words);
    require(strstr(dk_last_error(), dk_path_beside(path.text, "").text) != NULL);
    assert_null(dataset);
}
