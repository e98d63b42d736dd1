//! The rows of the sweep: each data command, on small values and on big ones.
//!
//! A case is one command, or several with `;` between them that leave the data as it was. In its
//! words, `{k}` is a random key's number, `{m}` a random member's and `{r}` another's. `{n}` is
//! `{m}` plus half the members, and `{v}` is a string of the shape's length.

/// How much data a family is measured on.
#[derive(Debug, Clone, Copy)]
pub(super) struct Shape {
    pub(super) name: &'static str,
    pub(super) keys: usize,
    pub(super) members: usize,
    pub(super) value_len: usize,
}

const fn shape(name: &'static str, keys: usize, members: usize, value_len: usize) -> Shape {
    Shape { name, keys, members, value_len }
}

impl Shape {
    /// The same with `factor` times as much: more keys if it has many, or else bigger values.
    pub(super) fn times(mut self, factor: usize) -> Self {
        if self.keys > 100 {
            self.keys *= factor;
        } else {
            self.members *= if self.members > 1 { factor } else { 1 };
            self.value_len *= if self.value_len > 100 { factor } else { 1 };
        }
        self
    }
}

const COLLECTIONS: &[Shape] = &[shape("small", 5000, 10, 16), shape("big", 1, 20_000, 16)];

pub(super) struct Family {
    pub(super) name: &'static str,
    pub(super) shapes: &'static [Shape],
    pub(super) options: &'static [&'static str],
    pub(super) uses_tls: bool,
    /// What is sent for each member of each key, and then once for each key.
    pub(super) members: &'static str,
    pub(super) keys: &'static str,
    /// One on each line. A name before `=>` replaces the case's own text in the report.
    pub(super) cases: &'static str,
}

const FAMILY: Family = Family {
    name: "",
    shapes: COLLECTIONS,
    options: &[],
    uses_tls: false,
    members: "",
    keys: "",
    cases: "",
};

/// The commands of `@read` and `@write` that have no case, since they are an operator's, are only
/// for replicas, or need a second server.
pub(super) const LEFT_OUT: &str = "flushall flushdb swapdb migrate restore-asking pfdebug lolwut \
    trimslots xidmprecord explain function memory cluster clusterscan";

pub(super) const FAMILIES: &[Family] = &[
    Family {
        name: "string",
        shapes: &[shape("small", 200_000, 1, 16), shape("4 KB", 10_000, 1, 4096), shape("16 KB", 2500, 1, 16_384)],
        keys: "SET a:{k} {v}",
        cases: "GET a:{k}
            SET a:{k} {v}
            SET a:{k} {v} EX 9999 GET
            SET a:{k} {v} IFEQ {v}
            SETEX a:{k} 9999 {v}
            PSETEX a:{k} 9999999 {v}
            SETNX a:{k} {v}
            GETSET a:{k} {v}
            GETEX a:{k} EX 9999
            GETDEL a:{k}; SET a:{k} {v}
            DELEX a:{k} IFEQ {v}; SET a:{k} {v}
            DELIFEQ a:{k} {v}; SET a:{k} {v}
            MGET a:{k} a:1{k} a:2{k} a:3{k}
            MSET a:{k} {v} b:{k} {v}
            MSETNX a:{k} {v} b:{k} {v}
            MSETEX 2 a:{k} {v} b:{k} {v} EX 9999
            STRLEN a:{k}
            GETRANGE a:{k} 2 -3
            SUBSTR a:{k} 2 9
            SETRANGE a:{k} 4 abcd
            APPEND a:{k} abcd; SET a:{k} {v}
            DIGEST a:{k}",
        ..FAMILY
    },
    Family {
        name: "counter",
        shapes: &[shape("small", 200_000, 1, 0)],
        keys: "SET a:{k} 1000",
        cases: "INCR a:{k}
            DECR a:{k}
            INCRBY a:{k} 1000
            DECRBY a:{k} 1000
            INCREX a:{k} BYINT 2 EX 9999
            INCRBYFLOAT f:{k} 1.25",
        ..FAMILY
    },
    Family {
        name: "bits",
        shapes: &[shape("small", 10_000, 512, 64), shape("1 MB", 4, 8_000_000, 1 << 20)],
        keys: "SET a:{k} {v}; SET b:{k} {v}; SETRANGE z:{k} 0 {v}; BITOP XOR z:{k} a:{k} b:{k}",
        cases: "GETBIT a:{k} {m}
            SETBIT a:{k} {m} 1
            BITCOUNT a:{k}
            BITCOUNT a:{k} 5 -7 BIT
            BITPOS z:{k} 1
            BITOP AND out a:{k} b:{k}
            BITOP XOR out a:{k} b:{k} z:{k}
            BITOP NOT out a:{k}
            BITOP ONE out a:{k} b:{k} z:{k}
            BITFIELD a:{k} INCRBY u8 {m} 1 GET i16 {r}
            BITFIELD_RO a:{k} GET u32 {m}",
        ..FAMILY
    },
    Family {
        name: "string",
        shapes: &[shape("short texts", 1000, 1, 16), shape("long texts", 10, 1, 500)],
        keys: "SET a:{k} {v}; SET b:{k} x{v}y{v}",
        cases: "LCS a:{k} b:{k}
            LCS a:{k} b:{k} IDX",
        ..FAMILY
    },
    Family {
        name: "hyperloglog",
        shapes: &[shape("sparse", 500, 100, 0), shape("dense", 5, 10_000, 0)],
        members: "PFADD a:{k} {m}; PFADD b:{k} {n}",
        cases: "PFADD a:{k} {m}
            PFCOUNT a:{k}
            PFCOUNT a:{k} b:{k}
            PFMERGE out:{k} a:{k} b:{k}
            PFMERGE out:{k} a:{k}; PFCOUNT out:{k}",
        ..FAMILY
    },
    Family {
        name: "hash",
        members: "HSET a:{k} f:{m} {v}; HSET n:{k} f:{m} 1; HSETEX t:{k} EX 99999 FIELDS 1 f:{m} {v}",
        cases: "HGET a:{k} f:{m}
            HSET a:{k} f:{m} {v}
            HMSET a:{k} f:{m} {v} f:{r} {v}
            HSETNX a:{k} f:{m} {v}
            HMGET a:{k} f:{m} f:{r} f:{n}
            HDEL a:{k} f:{m}; HSET a:{k} f:{m} {v}
            HEXISTS a:{k} f:{m}
            HSTRLEN a:{k} f:{m}
            HLEN a:{k}
            HINCRBY n:{k} f:{m} 3
            HINCRBYFLOAT n:{k} g:{m} 1.5
            HGETALL a:{k}
            HKEYS a:{k}
            HVALS a:{k}
            HSCAN a:{k} 0 COUNT 100
            HRANDFIELD a:{k}
            HRANDFIELD a:{k} 5 WITHVALUES
            HEXPIRE t:{k} 99999 FIELDS 1 f:{m}
            HPEXPIRE t:{k} 99999999 FIELDS 1 f:{m}
            HEXPIREAT t:{k} 9999999999 FIELDS 1 f:{m}
            HPERSIST t:{k} FIELDS 1 f:{m}; HPEXPIREAT t:{k} 9999999999999 FIELDS 1 f:{m}
            HTTL t:{k} FIELDS 1 f:{m}
            HPTTL t:{k} FIELDS 1 f:{m}
            HEXPIRETIME t:{k} FIELDS 1 f:{m}
            HPEXPIRETIME t:{k} FIELDS 1 f:{m}
            HGETEX t:{k} EX 99999 FIELDS 1 f:{m}
            HSETEX t:{k} EX 99999 FIELDS 1 f:{m} {v}
            HGETDEL a:{k} FIELDS 1 f:{m}; HSET a:{k} f:{m} {v}",
        ..FAMILY
    },
    Family {
        name: "list",
        members: "RPUSH a:{k} v:{m}; RPUSH n:{k} {m}",
        cases: "LPUSH a:{k} v:{m}; LPOP a:{k}
            RPUSH a:{k} v:{m}; RPOP a:{k}
            LPUSHX a:{k} v:{m}; BLPOP a:{k} 1
            RPUSHX a:{k} v:{m}; BRPOP a:{k} 1
            LPUSH a:{k} a b c d; LMPOP 1 a:{k} LEFT COUNT 4
            RPUSH a:{k} a b c d; BLMPOP 1 1 a:{k} RIGHT COUNT 4
            RPUSH a:{k} v:{m}; LTRIM a:{k} 0 -2
            LLEN a:{k}
            LINDEX a:{k} {m}
            LSET a:{k} {m} v:{m}
            LRANGE a:{k} 0 99
            LRANGE a:{k} 0 -1
            LPOS a:{k} v:{m}
            LINSERT a:{k} BEFORE v:{m} new; LREM a:{k} 1 new
            LMOVE a:{k} a:{k} LEFT RIGHT
            BLMOVE a:{k} a:{k} RIGHT LEFT 1
            RPOPLPUSH a:{k} a:{k}
            BRPOPLPUSH a:{k} a:{k} 1
            SORT n:{k} DESC LIMIT 0 10
            SORT_RO a:{k} ALPHA",
        ..FAMILY
    },
    Family {
        name: "set",
        members: "SADD a:{k} m:{m}; SADD b:{k} m:{n}; SADD i:{k} {m}; SADD j:{k} {n}",
        cases: "SADD a:{k} m:{m}
            SREM a:{k} m:{m}; SADD a:{k} m:{m}
            SREM i:{k} {m}; SADD i:{k} {m}
            SISMEMBER a:{k} m:{m}
            SMISMEMBER a:{k} m:{m} m:{r} m:{n}
            SCARD a:{k}
            SMEMBERS a:{k}
            SSCAN a:{k} 0 COUNT 100
            SRANDMEMBER a:{k}
            SRANDMEMBER a:{k} 5
            SMOVE a:{k} out:{k} m:{m}; SMOVE out:{k} a:{k} m:{m}
            SINTER a:{k} b:{k}
            SINTER i:{k} j:{k}
            SINTERCARD 2 a:{k} b:{k}
            SINTERSTORE out a:{k} b:{k}
            SUNION a:{k} b:{k}
            SUNIONSTORE out a:{k} b:{k}
            SDIFF a:{k} b:{k}
            SDIFFSTORE out a:{k} b:{k}
            SADD a:{k} x:{m}:{r}:{k} y:{r}:{m}; SPOP a:{k}; SPOP a:{k}",
        ..FAMILY
    },
    Family {
        name: "sorted set",
        members: "ZADD a:{k} {m}.5 m:{m}; ZADD b:{k} {m} m:{n}; ZADD l:{k} 0 m:{m}",
        cases: "ZADD a:{k} {m}.5 m:{m}
            ZADD b:{k} {r} m:{n}
            ZINCRBY b:{k} 3 m:{n}
            ZREM a:{k} m:{m}; ZADD a:{k} {m}.5 m:{m}
            ZCARD a:{k}
            ZSCORE a:{k} m:{m}
            ZMSCORE a:{k} m:{m} m:{r} m:{n}
            ZRANK a:{k} m:{m}
            ZREVRANK a:{k} m:{m}
            ZCOUNT a:{k} {m} {n}
            ZLEXCOUNT l:{k} [m:{m} +
            ZRANGE a:{k} 0 9 WITHSCORES
            ZRANGE a:{k} 0 -1
            ZREVRANGE a:{k} 0 9
            ZRANGEBYSCORE a:{k} {m} +inf LIMIT 0 10
            ZREVRANGEBYSCORE a:{k} {m} -inf LIMIT 0 10
            ZRANGEBYLEX l:{k} [m:{m} + LIMIT 0 10
            ZREVRANGEBYLEX l:{k} [m:{m} - LIMIT 0 10
            ZRANGESTORE out a:{k} 0 999
            ZSCAN a:{k} 0 COUNT 100
            ZRANDMEMBER a:{k} 5
            ZADD a:{k} -1 x; ZPOPMIN a:{k}
            ZADD a:{k} 1e9 x; ZPOPMAX a:{k}
            ZADD a:{k} -1 x; BZPOPMIN a:{k} 1
            ZADD a:{k} 1e9 x; BZPOPMAX a:{k} 1
            ZADD a:{k} -1 x -2 y; ZMPOP 1 a:{k} MIN COUNT 2
            ZADD a:{k} -1 x -2 y; BZMPOP 1 1 a:{k} MIN COUNT 2
            ZADD a:{k} -1 x -2 y; ZREMRANGEBYRANK a:{k} 0 1
            ZADD a:{k} -1 x -2 y; ZREMRANGEBYSCORE a:{k} -inf -1
            ZADD l:{k} 0 x 0 y; ZREMRANGEBYLEX l:{k} [x +
            ZUNION 2 a:{k} b:{k}
            ZINTER 2 a:{k} b:{k}
            ZDIFF 2 a:{k} b:{k}
            ZINTERCARD 2 a:{k} b:{k}
            ZUNIONSTORE out 2 a:{k} b:{k}
            ZINTERSTORE out 2 a:{k} b:{k}
            ZDIFFSTORE out 2 a:{k} b:{k}",
        ..FAMILY
    },
    Family {
        name: "geo",
        members: "GEOADD a:{k} 13.{m} 52.{r} m:{m}",
        cases: "GEOADD a:{k} 13.{m} 52.{r} m:{m}
            GEOPOS a:{k} m:{m}
            GEOHASH a:{k} m:{m}
            GEODIST a:{k} m:{m} m:{r}
            GEOSEARCH a:{k} FROMMEMBER m:{m} BYRADIUS 5 km ASC WITHDIST
            GEOSEARCH a:{k} FROMLONLAT 13.{m} 52.{r} BYBOX 10 10 km ASC COUNT 10
            GEOSEARCHSTORE out a:{k} FROMMEMBER m:{m} BYRADIUS 5 km
            GEORADIUS a:{k} 13.{m} 52.{r} 5 km WITHCOORD
            GEORADIUS_RO a:{k} 13.{m} 52.{r} 5 km
            GEORADIUSBYMEMBER a:{k} m:{m} 5 km COUNT 5
            GEORADIUSBYMEMBER_RO a:{k} m:{m} 5 km",
        ..FAMILY
    },
    Family {
        name: "stream",
        members: "XADD a:{k} {m}-1 name {v} count {m}; XADD w:{k} * name {v} count {m}",
        keys: "XGROUP CREATE a:{k} g 0; XREADGROUP GROUP g c STREAMS a:{k} >; XGROUP CREATE w:{k} g $",
        cases: "XLEN a:{k}
            XRANGE a:{k} {m} + COUNT 10
            XRANGE a:{k} - +
            XREVRANGE a:{k} {m} - COUNT 10
            XREAD COUNT 10 STREAMS a:{k} {m}
            XREADGROUP GROUP g c COUNT 10 STREAMS a:{k} {m}
            XPENDING a:{k} g
            XPENDING a:{k} g {m} + 10
            XCLAIM a:{k} g c 0 {m}-1
            XAUTOCLAIM a:{k} g c 0 {m} COUNT 10
            XACK a:{k} g {m}-1; XCLAIM a:{k} g c 0 {m}-1 FORCE JUSTID
            XNACK a:{k} g FAIL IDS 1 {m}-1; XCLAIM a:{k} g c 0 {m}-1 JUSTID
            XINFO STREAM a:{k}
            XINFO GROUPS a:{k}
            XINFO CONSUMERS a:{k} g
            XGROUP CREATECONSUMER a:{k} g d; XGROUP DELCONSUMER a:{k} g d
            XGROUP CREATE a:{k} h 0; XGROUP SETID a:{k} h $; XGROUP DESTROY a:{k} h
            XSETID a:{k} 999999-1
            XCFGSET a:{k} IDMP-MAXSIZE 100
            XADD w:{k} MAXLEN ~ 1000 * name {v} count {m}
            XADD w:{k} * name {v} count {m}; XTRIM w:{k} MAXLEN 10
            XADD w:{k} MAXLEN 10 * name {v}; XREADGROUP GROUP g c NOACK STREAMS w:{k} >
            XADD t:{k} 1-1 f {v}; XDEL t:{k} 1-1; DEL t:{k}
            XADD t:{k} 1-1 f {v}; XDELEX t:{k} IDS 1 1-1; DEL t:{k}
            XACKDEL a:{k} g IDS 1 {m}-2",
        ..FAMILY
    },
    Family {
        name: "array",
        members: "ARSET a:{k} {m} v:{m}; ARSET n:{k} {m} {m}",
        cases: "ARGET a:{k} {m}
            ARSET a:{k} {m} v:{m}
            ARMGET a:{k} {m} {r} {n}
            ARMSET a:{k} {m} v:{m} {r} v:{r}
            ARDEL a:{k} {m}; ARSET a:{k} {m} v:{m}
            ARDELRANGE a:{k} 1 3; ARSET a:{k} 1 a b c
            ARGETRANGE a:{k} 0 99
            ARSCAN a:{k} {m} 99999 LIMIT 10
            ARGREP a:{k} 0 99999 MATCH :{m}
            AROP n:{k} 0 99999 SUM
            ARLEN a:{k}
            ARCOUNT a:{k}
            ARINFO a:{k}
            ARSEEK a:{k} {m}; ARINSERT a:{k} v:{m}; ARNEXT a:{k}
            ARRING r:{k} 100 v:{m}
            ARLASTITEMS r:{k} 10",
        ..FAMILY
    },
    Family {
        name: "keys",
        shapes: &[shape("small", 100_000, 1, 16)],
        keys: "SET a:{k} {v}; SET t:{k} {v} EX 99999",
        cases: "EXISTS a:{k}
            TYPE a:{k}
            TOUCH a:{k}
            DEL a:{k}; SET a:{k} {v}
            UNLINK a:{k}; SET a:{k} {v}
            RENAME a:{k} x; RENAMENX x a:{k}
            MOVE a:{k} 1; SELECT 1; MOVE a:{k} 0; SELECT 0
            EXPIRE t:{k} 99999
            PEXPIRE t:{k} 99999999
            EXPIREAT t:{k} 9999999999
            PERSIST t:{k}; PEXPIREAT t:{k} 9999999999999
            TTL t:{k}
            PTTL t:{k}
            EXPIRETIME t:{k}
            PEXPIRETIME t:{k}
            OBJECT ENCODING a:{k}
            RANDOMKEY
            DBSIZE
            SCAN {k} COUNT 100
            SCAN {k} MATCH a:*77* COUNT 1000
            KEYS a:*777",
        ..FAMILY
    },
    Family {
        name: "copies",
        members: "HSET h:{k} f:{m} {v}; ZADD z:{k} {m} m:{m}; RPUSH l:{k} v:{m}; APPEND s:{k} {m}:{r},",
        cases: "DUMP h:{k}
            DUMP z:{k}
            DUMP s:{k}
            COPY h:{k} out REPLACE
            COPY z:{k} out REPLACE
            COPY l:{k} out REPLACE
            RESTORE of a hash => EVAL redis.call('RESTORE','out',0,redis.call('DUMP',KEYS[1]),'REPLACE') 1 h:{k}
            RESTORE of a sorted set => EVAL redis.call('RESTORE','out',0,redis.call('DUMP',KEYS[1]),'REPLACE') 1 z:{k}",
        ..FAMILY
    },
    Family {
        name: "mixes",
        shapes: &[shape("small", 5000, 1, 75)],
        keys: "SET a:{k} {v}{k}{v}",
        cases: "a transaction => MULTI; INCR n:{k}; EXPIRE n:{k} 60; GET a:{k}; EXEC
            a watched transaction => WATCH w:{k}; GET w:{k}; MULTI; SET w:{k} {m}; EXEC
            a rate limiter in Lua => EVAL local\tn=redis.call('INCR',KEYS[1])if(n==1)then\tredis.call('EXPIRE',KEYS[1],ARGV[1])end\treturn(n<=tonumber(ARGV[2]))and(1)or(0) 1 r:{k} 60 100
            arithmetic in Lua => EVAL local\ts=0\tfor\ti=1,5000\tdo\ts=(s+i*i)%1009\tend\treturn(s) 0
            5,000 strings into Lua => EVAL local\tt={}for\ti=0,4999\tdo\tt[i+1]=redis.call('GET','a:'..i)end\treturn#t 0
            JSON in Lua => EVAL return(cjson.decode(cjson.encode({id=ARGV[1],tags={1,2,3},text=ARGV[2]})).id) 0 {k} {v}
            INFO
            PING",
        ..FAMILY
    },
    Family {
        name: "cache under eviction",
        shapes: &[shape("small", 400_000, 1, 200)],
        options: &["--maxmemory", "32mb", "--maxmemory-policy", "allkeys-lru"],
        keys: "SET a:{k} {v}",
        cases: "SET a:{k} {v}
            GET a:{k}; SET a:{k} {v} NX EX 9999",
        ..FAMILY
    },
    Family {
        name: "TLS",
        shapes: &[shape("small", 200_000, 1, 16), shape("16 KB", 2500, 1, 16_384)],
        uses_tls: true,
        keys: "SET a:{k} {v}",
        cases: "GET a:{k}
            SET a:{k} {v}",
        ..FAMILY
    },
];
