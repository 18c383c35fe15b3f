#include "files.h"

#include "base/memory.h"
#include "base/shape.h"

/* Two pictures, 2 high and 3 wide. */
static const uint8_t images[] = {0, 0, 8, 3, 0, 0, 0, 2, 0,   0,   0,   2,   0,   0,
                                 0, 3, 0, 1, 2, 3, 4, 5, 250, 251, 252, 253, 254, 255};
static const uint8_t labels[] = {0, 0, 8, 1, 0, 0, 0, 2, 7, 4};
static const uint8_t test_labels[] = {0, 0, 8, 1, 0, 0, 0, 2, 1, 0};

static void assert_second_picture(dk_dataset *dataset, dk_shape shape, uint32_t label) {
    const dk_shape actual = dk_dataset_shape(dataset);
    assert_true(dk_shape_equal(&actual, &shape));
    assert_int_equal(dk_dataset_count(dataset), 2);
    assert_int_equal(dk_dataset_label(dataset, 1), label);
    float sample[18];
    assert_ok(dk_dataset_read(dataset, 1, sample));
    for (size_t i = 0; i < dk_shape_elements(&shape); i++)
        require(sample[i] == (float)(250 + i % 6) / 255);
    dk_dataset_close(dataset);
}

static void files_are_paired_whether_gzipped_or_not(void **state) {
    (void)state;
    write_file("mnist/train-images-idx3-ubyte", images, sizeof images);
    write_gzip("mnist/train-images-idx3-ubyte.gz", images, sizeof images);
    write_gzip("mnist/train-labels-idx1-ubyte.gz", labels, sizeof labels);
    write_gzip("mnist/t10k-images.idx3-ubyte.gz", images, sizeof images);
    write_file("mnist/t10k-labels.idx1-ubyte", test_labels, sizeof test_labels);
    const dk_shape grey = {3, {1, 2, 3}};
    dk_dataset *train = open_dataset("mnist", DK_SPLIT_TRAIN, grey);
    assert_int_equal(dk_dataset_classes(train), 8);
    assert_true(dk_dataset_includes(train, scratch("mnist/train-labels-idx1-ubyte.gz").text));
    assert_fails(dk_dataset_check_labels(train, 7, -1), DK_ERR_INPUT, "idx1-ubyte.gz: sample 0");
    assert_second_picture(train, grey, 4);
    assert_second_picture(open_dataset("mnist", DK_SPLIT_TEST, grey), grey, 0);
    assert_second_picture(open_dataset("mnist/t10k-images.idx3-ubyte.gz", DK_SPLIT_TRAIN, grey),
                          grey, 0);
}

static void pictures_take_the_shape_of_the_model(void **state) {
    (void)state;
    write_file("shapes/images.idx", images, sizeof images);
    write_file("shapes/labels.idx", labels, sizeof labels);
    const dk_shape cases[][2] = {
        {ANY_SHAPE, {3, {1, 2, 3}}},
        {{3, {3, -1, -1}}, {3, {3, 2, 3}}},
        {{3, {-1, -1, 1}}, {3, {2, 3, 1}}},
        {{2, {2, 3}}, {2, {2, 3}}},
        {{1, {6}}, {1, {6}}},
    };
    for (size_t i = 0; i < DK_COUNT(cases); i++)
        assert_second_picture(open_dataset("shapes", DK_SPLIT_TRAIN, cases[i][0]), cases[i][1], 4);
}

#define IMAGES "bad/images-idx3-ubyte"
#define LABELS "bad/labels-idx1-ubyte"

static void assert_refused(const char *words) {
    assert_dataset_refused(IMAGES, DK_SPLIT_TRAIN, ANY_SHAPE, words);
}

static void damage_is_named(void **state) {
    (void)state;
    write_file(IMAGES, images, sizeof images);
    assert_refused("there is no labels-idx1-ubyte beside it");
    write_file(LABELS, (uint8_t[]){0, 0, 8, 1, 0, 0, 0, 1, 7}, 9);
    assert_refused("has 1 labels, but");
    write_file(LABELS, images, sizeof images);
    assert_refused("has 3 axes");
    write_file(LABELS, (uint8_t[]){0, 0, 8, 1, 0, 0, 0, 2, 7, 4, 9}, 11);
    assert_refused("labels-idx1-ubyte: the file holds more");
    write_file(LABELS, labels, sizeof labels);
    assert_dataset_refused(LABELS, DK_SPLIT_TRAIN, ANY_SHAPE, "holds labels");
    assert_dataset_refused("bad", DK_SPLIT_TEST, ANY_SHAPE, "no IDX test images");

    for (size_t cut = 1; cut < sizeof images; cut++) {
        write_file(IMAGES, images, sizeof images - cut);
        assert_refused("images-idx3-ubyte: the file is truncated");
        write_gzip(IMAGES, images, sizeof images);
        cut_file(IMAGES, cut);
        assert_refused("images-idx3-ubyte: the file is truncated");
    }
    write_gzip(IMAGES, images, sizeof images);
    flip_byte(IMAGES, -6);
    assert_refused("gzip data is damaged");
    write_file(IMAGES, (uint8_t[]){0, 0, 0x0D, 3}, 4);
    assert_refused("not unsigned bytes");
    write_file("bad/more-images-idx3-ubyte", images, sizeof images);
    assert_dataset_refused("bad", DK_SPLIT_TRAIN, ANY_SHAPE, "name the file to use");
}

static void a_bomb_is_refused_before_it_is_unpacked(void **state) {
    (void)state;
    write_gzip(IMAGES, (uint8_t[]){0, 0, 8, 3, 0, 16, 0, 0, 0, 0, 0, 32, 0, 0, 0, 32}, 16);
    assert_refused("claim to unpack to 1073741824");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(files_are_paired_whether_gzipped_or_not),
        cmocka_unit_test(pictures_take_the_shape_of_the_model),
        cmocka_unit_test(damage_is_named),
        cmocka_unit_test(a_bomb_is_refused_before_it_is_unpacked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
