//! What can happen to a key, in the terms of Redis's keyspace notifications.

macro_rules! events {
    ($($class:ident { $($event:ident = $name:literal,)* })*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event { $($($event,)*)* }

        /// What `notify-keyspace-events` selects events by.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum EventClass { $($class,)* }

        impl Event {
            pub fn name(self) -> &'static str {
                match self { $($(Self::$event => $name,)*)* }
            }

            pub fn class(self) -> EventClass {
                match self { $($(Self::$event)|* => EventClass::$class,)* }
            }
        }
    };
}

events! {
    Generic {
        Del = "del",
        Expire = "expire",
        Persist = "persist",
        RenameFrom = "rename_from",
        RenameTo = "rename_to",
        MoveFrom = "move_from",
        MoveTo = "move_to",
        CopyTo = "copy_to",
        Restore = "restore",
    }
    String {
        Set = "set",
        SetRange = "setrange",
        Append = "append",
        IncrBy = "incrby",
        IncrByFloat = "incrbyfloat",
        SetBit = "setbit",
        PfAdd = "pfadd",
    }
    List {
        LPush = "lpush",
        RPush = "rpush",
        LPop = "lpop",
        RPop = "rpop",
        LInsert = "linsert",
        LSet = "lset",
        LRem = "lrem",
        LTrim = "ltrim",
        SortStore = "sortstore",
    }
    Hash {
        HSet = "hset",
        HDel = "hdel",
        HIncrBy = "hincrby",
        HIncrByFloat = "hincrbyfloat",
        HExpire = "hexpire",
        HExpired = "hexpired",
        HPersist = "hpersist",
    }
    Set {
        SAdd = "sadd",
        SRem = "srem",
        SPop = "spop",
        SInterStore = "sinterstore",
        SUnionStore = "sunionstore",
        SDiffStore = "sdiffstore",
    }
    SortedSet {
        ZAdd = "zadd",
        ZIncr = "zincr",
        ZRem = "zrem",
        ZRemRangeByRank = "zremrangebyrank",
        ZRemRangeByScore = "zremrangebyscore",
        ZRemRangeByLex = "zremrangebylex",
        ZPopMin = "zpopmin",
        ZPopMax = "zpopmax",
        ZRangeStore = "zrangestore",
        ZInterStore = "zinterstore",
        ZUnionStore = "zunionstore",
        ZDiffStore = "zdiffstore",
        GeoSearchStore = "geosearchstore",
        GeoRadiusStore = "georadiusstore",
    }
    Stream {
        XAdd = "xadd",
        XDel = "xdel",
        XTrim = "xtrim",
        XSetId = "xsetid",
        XGroupCreate = "xgroup-create",
        XGroupDestroy = "xgroup-destroy",
        XGroupSetId = "xgroup-setid",
        XGroupCreateConsumer = "xgroup-createconsumer",
        XGroupDelConsumer = "xgroup-delconsumer",
    }
    Expired { Expired = "expired", }
    Evicted { Evicted = "evicted", }
    // A change that has no notification, or whose notification is reported apart from it.
    Silent { Silent = "", }
    New { New = "new", }
    KeyMiss { KeyMiss = "keymiss", }
}

impl Event {
    /// Whether this could serve a client that is blocked on the key, or fail it.
    pub fn may_end_wait(self) -> bool {
        match self.class() {
            EventClass::Stream => {
                matches!(self, Self::XAdd | Self::XGroupSetId | Self::XGroupDestroy)
            }
            _ => !matches!(self, Self::Expire | Self::Persist),
        }
    }

    /// Whether this fails a WATCH of the key, and drops it from clients' caches.
    pub fn modifies(self) -> bool {
        match self.class() {
            EventClass::New | EventClass::KeyMiss => false,
            EventClass::Stream => matches!(self, Self::XAdd | Self::XDel | Self::XTrim),
            _ => true,
        }
    }
}
