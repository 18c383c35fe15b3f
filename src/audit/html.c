#include "audit/html.h"

#include <openssl/evp.h>
#include <stdarg.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"

static const char style[] =
    ":root{color-scheme:light dark;--page:#f6f7f9;--card:#fff;--ink:#1b2029;--dim:#586172;"
    "--line:#dde1e8;--good:#13733f;--bad:#bb2431}\n"
    "@media(prefers-color-scheme:dark){:root{--page:#101319;--card:#1a1f28;--ink:#e6e9ef;"
    "--dim:#9ba5b5;--line:#2e3543;--good:#5ad08d;--bad:#ff8087}}\n"
    "*{box-sizing:border-box}\n"
    "body{margin:0 auto;max-width:64rem;padding:1.5rem 1rem;background:var(--page);"
    "color:var(--ink);font:1rem/1.5 system-ui,sans-serif;overflow-wrap:break-word}\n"
    "h1{margin:.1rem 0;font-size:2rem;line-height:1.2}\n"
    "h2{margin:0 0 .3rem;font-size:1.15rem}\n"
    "p{margin:.3rem 0 .8rem}\n"
    "header p{margin:0}\n"
    "section{margin:1rem 0;padding:1rem;background:var(--card);border:1px solid var(--line);"
    "border-radius:.6rem}\n"
    ".good{color:var(--good)}.bad{color:var(--bad)}\n"
    ".note,figcaption,thead,footer{color:var(--dim);font-size:.875rem}\n"
    "dl{display:grid;grid-template-columns:max-content minmax(0,1fr);gap:.3rem 1rem;margin:0}\n"
    "dt{font-weight:600}dd{margin:0}\n"
    "dt:before{display:inline-block;width:1.3em;content:'\\2013'}\n"
    "dt.good:before{content:'\\2713'}dt.bad:before{content:'\\2717'}\n"
    ".gallery+p{margin:.8rem 0 .4rem}\n"
    ".gallery{display:grid;gap:.8rem;grid-template-columns:repeat(auto-fill,minmax(6rem,1fr))}\n"
    ".pairs{grid-template-columns:repeat(auto-fill,minmax(13rem,1fr))}\n"
    "figure{margin:0;min-width:0}\n"
    "figure div{display:grid;grid-auto-flow:column;grid-auto-columns:minmax(0,1fr);gap:.2rem}\n"
    "img,.blank{display:block;width:100%;aspect-ratio:1;object-fit:contain;border-radius:.3rem;"
    "background:var(--line)}\n"
    "img.coarse{image-rendering:pixelated}\n"
    "figcaption{margin-top:.2rem;font-size:.8rem;line-height:1.3}\n"
    ".labels{display:grid;gap:.3rem;grid-template-columns:repeat(auto-fill,minmax(2.6rem,1fr));"
    "margin-bottom:.8rem;text-align:center}\n"
    ".labels span{border:1px solid var(--line);border-radius:.3rem}\n"
    ".labels b{display:block;font-weight:400;color:var(--dim)}\n"
    ".labels .hit{font-weight:700;color:var(--bad);text-decoration:underline}\n"
    ".scroll{overflow-x:auto}\n"
    "table{width:100%;border-collapse:collapse;font-variant-numeric:tabular-nums}\n"
    "th,td{padding:.3rem .6rem .3rem 0;border-top:1px solid var(--line);text-align:left;"
    "vertical-align:top}\n"
    ".name{overflow-wrap:anywhere;min-width:7rem}\n"
    "@media(max-width:32rem){dl{display:block}dd{margin:0 0 .5rem 1.3em}table{font-size:.875rem}"
    "#noise tr>:nth-child(2){display:none}#noise th{font-size:.7rem}.name{min-width:4rem}}\n";

void dk_html(FILE *page, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    (void)vfprintf(page, format, arguments);
    va_end(arguments);
}

void dk_html_text(FILE *page, const char *text) {
    for (size_t left = strlen(text); left > 0;) {
        uint32_t code = 0;
        const size_t length = dk_utf8_decode(text, left, &code);
        if (length == 0 || !dk_is_printable(code))
            dk_html(page, "?");
        else if (strchr("<>&\"'", *text))
            dk_html(page, "&#%d;", *text);
        else
            dk_html(page, "%.*s", (int)length, text);
        text += DK_MAX(length, 1);
        left -= DK_MAX(length, 1);
    }
}

void dk_html_begin(FILE *page, const char *title) {
    dk_html(page, "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n"
                  "<meta name=\"viewport\" content=\"width=device-width,initial-scale=1\">\n"
                  "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none';"
                  "img-src data:;style-src 'unsafe-inline'\">\n<title>darknight audit: ");
    dk_html_text(page, title);
    dk_html(page, "</title>\n<style>\n%s</style>\n</head>\n<body>\n", style);
}

void dk_html_end(FILE *page) {
    dk_html(page, "</body>\n</html>\n");
}

void dk_html_picture(FILE *page, const dk_picture *picture, const char *description) {
    if (!picture->png) {
        dk_html(page, "<span class=\"blank\"></span>");
        return;
    }
    dk_html(page, "<img%s alt=\"", picture->coarse ? " class=\"coarse\"" : "");
    dk_html_text(page, description);
    dk_html(page, "\" src=\"data:image/png;base64,");
    enum { GROUPS = 256 };
    for (size_t at = 0; at < picture->bytes; at += 3 * GROUPS) {
        unsigned char text[4 * GROUPS + 1];
        EVP_EncodeBlock(text, (const unsigned char *)picture->png + at,
                        (int)DK_MIN(picture->bytes - at, 3 * GROUPS));
        dk_html(page, "%s", text);
    }
    dk_html(page, "\">");
}
