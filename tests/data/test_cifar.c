#include "files.h"

#include "base/memory.h"
#include "base/shape.h"

#define PICTURE 3072

static const dk_shape rgb = {3, {3, 32, 32}};

static uint8_t level_of(size_t sample, size_t element) {
    return (uint8_t)(sample * 31 + element * 7 + element / 1024 * 50);
}

/* Sample i has the label i % classes, after a coarse one if there are 100. */
static void write_cifar(const char *name, size_t first, size_t count, size_t classes) {
    const size_t record = PICTURE + (classes == 100 ? 2 : 1);
    DK_AUTO_FREE uint8_t *bytes = dk_alloc(count, record);
    require(bytes);
    for (size_t row = 0; row < count; row++) {
        uint8_t *pixels = bytes + (row + 1) * record - PICTURE;
        bytes[row * record] = 3;
        pixels[-1] = (uint8_t)((first + row) % classes);
        for (size_t i = 0; i < PICTURE; i++)
            pixels[i] = level_of(first + row, i);
    }
    write_file(name, bytes, count * record);
}

static void assert_samples(dk_dataset *dataset, size_t first, size_t count, size_t classes) {
    assert_int_equal(dk_dataset_count(dataset), count);
    for (size_t index = count; index-- > 0; index -= index > 100 ? 100 : 0) {
        float sample[PICTURE];
        assert_ok(dk_dataset_read(dataset, index, sample));
        assert_int_equal(dk_dataset_label(dataset, index), (first + index) % classes);
        for (size_t i = 0; i < PICTURE; i++)
            require(sample[i] == (float)level_of(first + index, i) / 255);
    }
    dk_dataset_close(dataset);
}

static void a_folder_is_split_by_file_name(void **state) {
    (void)state;
    write_cifar("ten/data_batch_1.bin", 0, 3, 10);
    write_cifar("ten/data_batch_2.bin", 3, 4, 10);
    write_cifar("ten/test_batch.bin", 7, 2, 10);
    write_text("ten/batches.meta.txt", "a\nb\nc\nd\ne\nf\ng\nh\ni\nj\n\n");
    write_text("ten/readme.html", "");
    dk_dataset *train = open_dataset("ten", DK_SPLIT_TRAIN, rgb);
    assert_int_equal(dk_dataset_classes(train), 10);
    assert_string_equal(dk_dataset_class_names(train)->names[9], "j");
    assert_true(dk_dataset_includes(train, scratch("ten/data_batch_2.bin").text));
    assert_false(dk_dataset_includes(train, scratch("ten/readme.html").text));
    assert_ok(dk_dataset_check_labels(train, 7, -1));
    assert_fails(dk_dataset_check_labels(train, 5, -1), DK_ERR_INPUT,
                 "data_batch_2.bin: sample 2: the label is 5, but the model has 5 classes");
    assert_samples(train, 0, 7, 10);
    assert_samples(open_dataset("ten/", DK_SPLIT_TEST, rgb), 7, 2, 10);
    assert_samples(open_dataset("ten/test_batch.bin", DK_SPLIT_TRAIN, ANY_SHAPE), 7, 2, 10);
}

static void cifar_100_gives_the_fine_label(void **state) {
    (void)state;
    write_cifar("hundred/train.bin", 95, 8, 100);
    assert_samples(open_dataset("hundred", DK_SPLIT_TRAIN, rgb), 95, 8, 100);
    assert_dataset_refused("hundred", DK_SPLIT_TEST, rgb, "no CIFAR test file");
}

static void a_size_that_suits_both_kinds_is_settled_by_the_labels(void **state) {
    (void)state;
    write_cifar("both.bin", 0, PICTURE + 2, 10);
    assert_samples(open_dataset("both.bin", DK_SPLIT_TRAIN, rgb), 0, PICTURE + 2, 10);
    write_cifar("both.bin", 0, PICTURE + 1, 100);
    assert_samples(open_dataset("both.bin", DK_SPLIT_TRAIN, rgb), 0, PICTURE + 1, 100);
}

static void pixels_follow_the_models_layout_and_imagenets_statistics(void **state) {
    (void)state;
    write_cifar("one.bin", 0, 1, 10);
    const scratch_path path = scratch("one.bin");
    dk_dataset *dataset = NULL;
    assert_ok(dk_dataset_open(&(dk_dataset_request){.path = path.text, .wanted = {3, {-1, -1, 3}}},
                              &dataset));
    const dk_shape shape = dk_dataset_shape(dataset);
    assert_true(dk_shape_equal(&shape, &(dk_shape){3, {32, 32, 3}}));
    float sample[PICTURE];
    assert_ok(dk_dataset_read(dataset, 0, sample));
    const float mean[] = {0.485F, 0.456F, 0.406F}, std[] = {0.229F, 0.224F, 0.225F};
    for (size_t i = 0; i < PICTURE; i++) {
        const float level = (float)level_of(0, i % 3 * 1024 + i / 3) / 255;
        require(sample[i] == (level - mean[i % 3]) / std[i % 3]);
    }
    dk_dataset_close(dataset);
}

static void damage_is_named(void **state) {
    (void)state;
    write_cifar("cut.bin", 0, 3, 10);
    cut_file("cut.bin", 100);
    assert_dataset_refused("cut.bin", DK_SPLIT_TRAIN, rgb, "cut.bin is truncated");
    write_text("empty.bin", "");
    assert_dataset_refused("empty.bin", DK_SPLIT_TRAIN, rgb, "its 0 bytes");
    write_cifar("label.bin", 0, 3, 10);
    flip_byte("label.bin", 2L * (PICTURE + 1));
    assert_dataset_refused("label.bin", DK_SPLIT_TRAIN, rgb, "sample 2 has label 253");
    write_cifar("mixed/data_batch_1.bin", 0, 1, 10);
    write_cifar("mixed/train.bin", 0, 1, 100);
    assert_dataset_refused("mixed", DK_SPLIT_TRAIN, rgb, "train.bin is CIFAR-100, but");
    assert_dataset_refused("mixed/train.bin", DK_SPLIT_TRAIN, (dk_shape){1, {784}},
                           "has 32x32 pictures: the model takes samples of shape [784]");
    write_cifar("names/data_batch_1.bin", 0, 3, 10);
    write_text("names/batches.meta.txt", "a\nb\n");
    assert_dataset_refused("names", DK_SPLIT_TRAIN, rgb, "names 2 classes");
    write_text("python/batches.meta", "\x80\x02}q");
    assert_dataset_refused("python", DK_SPLIT_TRAIN, rgb, "binary version");
    assert_dataset_refused("python/batches.meta", DK_SPLIT_TRAIN, rgb, "binary version");
    assert_dataset_refused("absent", DK_SPLIT_TRAIN, rgb, "No such file");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_folder_is_split_by_file_name),
        cmocka_unit_test(cifar_100_gives_the_fine_label),
        cmocka_unit_test(a_size_that_suits_both_kinds_is_settled_by_the_labels),
        cmocka_unit_test(pixels_follow_the_models_layout_and_imagenets_statistics),
        cmocka_unit_test(damage_is_named),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
