/* Makes the hash of a Lua string depend on all its bytes.
 *
 * Lua 5.1 keeps every string in one hash table, and hashes at most 32 bytes of each. Values that
 * differ only in between, as documents of one shape do, then fall into one chain, and a script that
 * reads n of them takes n * n steps.
 *
 * Lua includes this header in each of its files. In `lstring.c`, the hash starts from
 * `cast(unsigned int, l)`, the length of the string `str`, and `cast` is a macro that a user may
 * define. So that one cast becomes a hash of the whole string. A short string keeps Lua's hash, and
 * so a table of short keys keeps the order that it has in Redis.
 */
#ifdef lstring_c

#include <stdint.h>
#include <string.h>

static unsigned int whole_hash(const char *text, size_t len) {
    if (len < 32) return (unsigned int)len;
    uint64_t hash = len, word;
    for (size_t at = 0; at < len; at += sizeof word) {
        memcpy(&word, text + (len - at < sizeof word ? len - sizeof word : at), sizeof word);
        hash = (hash ^ word) * 0x9e3779b97f4a7c15;
        hash ^= hash >> 32;
    }
    return (unsigned int)hash;
}

/* The file's other casts must compile too, where these two names are not its parameters. None of
 * them is from a `size_t` to an `unsigned int`. */
extern const char *str;
extern size_t l;

#define cast(type, value) \
    _Generic((void (*)(type, __typeof__(value)))0, \
        void (*)(unsigned int, size_t): whole_hash(str, l), \
        default: (type)(value))

#endif
