#include "data/table/settings.h"

#include "base/text.h"

const dk_setting_info dk_table_setting_infos[DK_TABLE_SETTING_COUNT] = {
    [DK_TABLE_COLUMNS] = {"columns", "LIST",
                          "the model's inputs in order, by name or from 1, as in age,3-5 (default: "
                          "all but an index or id)"},
    [DK_TABLE_HEADER] = {"header", "yes|no", "whether a row names the columns (default: find out)"},
    [DK_TABLE_DECIMAL] = {"decimal", "point|comma", "the decimal mark (default: find out)"},
};

dk_status dk_table_set(dk_table_settings *settings, dk_table_setting setting, const char *text) {
    static const char *const answers[] = {"yes", "no", NULL};
    static const char *const marks[] = {"point", "comma", NULL};
    int choice = 0;
    if (setting == DK_TABLE_COLUMNS) {
        settings->columns = text;
    } else if (setting == DK_TABLE_HEADER) {
        DK_TRY(dk_parse_choice(text, answers, &choice));
        settings->header = choice ? DK_HEADER_NO : DK_HEADER_YES;
    } else {
        DK_TRY(dk_parse_choice(text, marks, &choice));
        settings->decimal = choice ? ',' : '.';
    }
    return DK_OK;
}
