#include "files.h"

#include <math.h>
#include <zip.h>

#include "base/file.h"

#define FIXTURES DK_SOURCE_DIR "/tests/data/numpy/"
#define BAD "bad.npz"

static void assert_fixture(const char *path, dk_split split, size_t count) {
    dk_dataset *dataset = NULL;
    assert_ok(dk_dataset_open(
        &(dk_dataset_request){.path = path, .split = split, .wanted = {2, {-1, 4}}}, &dataset));
    assert_int_equal(dk_dataset_count(dataset), count);
    assert_int_equal(dk_dataset_classes(dataset), 3);
    assert_int_equal(dk_dataset_shape(dataset).dims[0], 2);
    assert_null(dk_dataset_preprocess(dataset));
    for (size_t index = count; index-- > 0;) {
        float sample[8];
        float target[3];
        assert_ok(dk_dataset_read_example(dataset, index, &(float *){sample}, target));
        const size_t label = (index + 2) % 3;
        require(dk_dataset_has_labels(dataset) ? *target == (float)label : target[label] == 1);
        for (size_t i = 0; i < 8; i++)
            require(sample[i] == (float)(index * 8 + i));
    }
    dk_dataset_close(dataset);
}

static void numpys_archives_are_read_as_they_are(void **state) {
    (void)state;
    assert_fixture(FIXTURES "stored.npz", DK_SPLIT_TRAIN, 3);
    assert_fixture(FIXTURES "stored.npz", DK_SPLIT_TEST, 3);
    assert_fixture(FIXTURES "deflated.npz", DK_SPLIT_TRAIN, 3);
    assert_fixture(FIXTURES "fortran.npz", DK_SPLIT_TRAIN, 3);
    assert_fixture(FIXTURES "keras.npz", DK_SPLIT_TRAIN, 3);
    assert_fixture(FIXTURES "keras.npz", DK_SPLIT_TEST, 2);
}

static void add_member(zip_t *archive, const char *name, const npy_file *file) {
    zip_source_t *source = zip_source_buffer(archive, file->bytes, file->size, 0);
    require(source);
    require(zip_file_add(archive, name, source, 0) >= 0);
}

static void write_archive(const char *x_name, npy_file x, npy_file y) {
    zip_t *archive = zip_open(scratch(BAD).text, ZIP_CREATE | ZIP_TRUNCATE, NULL);
    require(archive);
    add_member(archive, "y.npy", &y);
    add_member(archive, x_name, &x);
    require(zip_close(archive) == 0);
}

#define FLOATS(shape, ...)                                                                         \
    make_npy("<f4", shape, (float[]){__VA_ARGS__}, sizeof((float[]){__VA_ARGS__}))

static void assert_refused(npy_file x, npy_file y, const char *words) {
    write_archive("x.npy", x, y);
    assert_dataset_refused(BAD, DK_SPLIT_TRAIN, (dk_shape){1, {2}}, words);
}

static void bad_arrays_are_named(void **state) {
    (void)state;
    const npy_file x = FLOATS("(2, 2)", 1, 2, 3, 4), y = FLOATS("(2,)", 0, 1);
    assert_refused(FLOATS("(2, 2)", 1, 2, NAN, 4), y, "bad.npz: x: element [1, 0] is NaN");
    assert_refused(FLOATS("(2, 1)", 1, 2), y, "x: the array has shape [2, 1], but the model");
    assert_refused(FLOATS("(2, 2)", 1, 2, 3), y, "x: the file is truncated");
    assert_refused(x, FLOATS("(3,)", 0, 1, 2), "y: there are 3 labels for 2 samples");
    assert_refused(x, FLOATS("(2,)", 0, NAN), "y: element [1] is NaN");
    assert_refused(x, make_npy("|S1", "(2,)", "ab", 2), "y: the array holds text");
    assert_refused(FLOATS("(0, 2)", 0), FLOATS("(0,)", 0), "holds no samples");
    write_archive("arr_0.npy", x, y);
    assert_dataset_refused(BAD, DK_SPLIT_TRAIN, ANY_SHAPE, "but [y.npy, arr_0.npy]");
}

static void a_damaged_archive_is_refused(void **state) {
    (void)state;
    dk_mapped_file good;
    assert_ok(dk_file_map(FIXTURES "stored.npz", SIZE_MAX, &good));
    for (size_t size = 4; size < good.size; size += 13) {
        write_file(BAD, good.data, size);
        assert_dataset_refused(BAD, DK_SPLIT_TRAIN, ANY_SHAPE, "truncated");
    }
    write_file(BAD, good.data, good.size);
    const uint8_t *x = memmem(good.data, good.size, "\x93NUMPY", 6);
    flip_byte(BAD, x - good.data + 128);
    assert_dataset_refused(BAD, DK_SPLIT_TRAIN, ANY_SHAPE, "CRC");
    dk_file_unmap(&good);
}

static void a_bomb_is_refused_before_it_is_unpacked(void **state) {
    (void)state;
    write_archive("x.npy", FLOATS("(1,)", 1), FLOATS("(1,)", 0));
    /* The top byte of the size in the last directory entry, before the end record and the name. */
    flip_byte(BAD, -(22 + 5 + 46 - 27));
    assert_dataset_refused(BAD, DK_SPLIT_TRAIN, ANY_SHAPE, "claim to unpack to 4278");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(numpys_archives_are_read_as_they_are),
        cmocka_unit_test(bad_arrays_are_named),
        cmocka_unit_test(a_damaged_archive_is_refused),
        cmocka_unit_test(a_bomb_is_refused_before_it_is_unpacked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
