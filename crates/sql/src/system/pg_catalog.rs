//! The tables of `pg_catalog` that clients read.

use serde_json::{Value as Json, json};

use super::{Attribute, Definition, Index, OWNER, POSTGIS_VERSION, Relation, SCHEMAS, System, schema_oid};
use crate::types::postgres::PgType;

const METHODS: [(&str, u32, &str); 3] = [("heap", 2, "t"), ("btree", 403, "i"), ("gist", 783, "i")];
const COLLATION: u32 = 100;
const UTF8: u32 = 6;

pub(super) const TABLES: &[Definition] = &[
    Definition {
        name: "pg_namespace",
        columns: "oid:oid nspname nspowner:oid nspacl:text[]?",
        rows: |_| SCHEMAS.map(|(name, oid)| json!({"oid": oid, "nspname": name, "nspowner": OWNER})).into(),
    },
    Definition {
        name: "pg_class",
        columns: "oid:oid relname relnamespace:oid reltype:oid reloftype:oid relowner:oid relam:oid relfilenode:oid
            reltablespace:oid relpages:int4 reltuples:float4 relallvisible:int4 reltoastrelid:oid relhasindex:bool
            relisshared:bool relpersistence relkind relnatts:int2 relchecks:int2 relhasrules:bool relhastriggers:bool
            relhassubclass:bool relrowsecurity:bool relforcerowsecurity:bool relispopulated:bool relreplident
            relispartition:bool relacl:text[]? reloptions:text[]? relpartbound?",
        rows: classes,
    },
    Definition {
        name: "pg_attribute",
        columns: "attrelid:oid attname atttypid:oid attstattarget:int4 attlen:int2 attnum:int2 attndims:int4 atttypmod:int4
            attstorage attcompression attnotnull:bool atthasdef:bool atthasmissing:bool attidentity attgenerated
            attisdropped:bool attislocal:bool attinhcount:int4 attcollation:oid attacl:text[]? attoptions:text[]?
            attfdwoptions:text[]?",
        rows: attributes,
    },
    Definition {
        name: "pg_attrdef",
        columns: "oid:oid adrelid:oid adnum:int2 adbin",
        rows: |system| {
            let own = system.attributes().filter(|(_, own)| own.default.is_some());
            own.map(|(table, own)| json!({"adrelid": table.oid, "adnum": own.number, "adbin": own.default})).collect()
        },
    },
    Definition {
        name: "pg_type",
        columns: "oid:oid typname typnamespace:oid typowner:oid typlen:int2 typtype typcategory typisdefined:bool typdelim
            typrelid:oid typelem:oid typarray:oid typinput typoutput typreceive typsend typnotnull:bool typbasetype:oid
            typtypmod:int4 typndims:int4 typcollation:oid typdefault? typacl:text[]?",
        rows: |_| PgType::all().map(type_row).collect(),
    },
    Definition {
        name: "pg_index",
        columns: "indexrelid:oid indrelid:oid indnatts:int2 indnkeyatts:int2 indisunique:bool indisprimary:bool
            indisexclusion:bool indimmediate:bool indisclustered:bool indisvalid:bool indisready:bool indislive:bool
            indisreplident:bool indkey:int2vector indcollation:oidvector indclass:oidvector indoption:int2vector indexprs?
            indpred?",
        rows: indexes,
    },
    Definition {
        name: "pg_constraint",
        columns: "oid:oid conname connamespace:oid contype condeferrable:bool condeferred:bool convalidated:bool conrelid:oid
            contypid:oid conindid:oid conparentid:oid confrelid:oid confupdtype confdeltype confmatchtype conislocal:bool
            coninhcount:int4 connoinherit:bool conkey:int2[]? confkey:int2[]? conbin?",
        rows: constraints,
    },
    Definition { name: "pg_description", columns: "objoid:oid classoid:oid objsubid:int4 description", rows: descriptions },
    Definition {
        name: "pg_am",
        columns: "oid:oid amname amtype",
        rows: |_| METHODS.map(|(name, oid, kind)| json!({"oid": oid, "amname": name, "amtype": kind})).into(),
    },
    Definition {
        name: "pg_collation",
        columns: "oid:oid collname collnamespace:oid",
        rows: |_| vec![json!({"oid": COLLATION, "collname": "default", "collnamespace": schema_oid("pg_catalog")})],
    },
    Definition {
        name: "pg_database",
        columns: "oid:oid datname datdba:oid encoding:int4 datcollate datctype datistemplate:bool datallowconn:bool
            datconnlimit:int4 datlastsysoid:oid dattablespace:oid datacl:text[]?",
        rows: |system| {
            vec![json!({"oid": 5, "datname": system.caller.database, "datdba": OWNER, "encoding": UTF8, "datcollate": "C",
                "datctype": "C", "datallowconn": true, "datconnlimit": -1})]
        },
    },
    Definition {
        name: "pg_roles",
        columns: "oid:oid rolname rolsuper:bool rolinherit:bool rolcreaterole:bool rolcreatedb:bool rolcanlogin:bool
            rolreplication:bool rolconnlimit:int4 rolvaliduntil:timestamptz? rolbypassrls:bool",
        rows: |system| {
            vec![json!({"oid": OWNER, "rolname": system.caller.user, "rolinherit": true, "rolcanlogin": true, "rolconnlimit": -1})]
        },
    },
    Definition {
        name: "pg_user",
        columns: "usename usesysid:oid usecreatedb:bool usesuper:bool",
        rows: |system| vec![json!({"usename": system.caller.user, "usesysid": OWNER})],
    },
    Definition {
        name: "pg_extension",
        columns: "oid:oid extname extowner:oid extnamespace:oid extrelocatable:bool extversion",
        rows: |_| {
            vec![json!({"oid": 16390, "extname": "postgis", "extowner": OWNER, "extnamespace": schema_oid("public"),
                "extversion": POSTGIS_VERSION})]
        },
    },
    Definition { name: "pg_proc", columns: "oid:oid proname pronamespace:oid proowner:oid prokind", rows: functions },
    Definition {
        name: "pg_settings",
        columns: "name setting unit? short_desc",
        rows: |system| system.caller.settings().iter().map(|(name, value)| json!({"name": name, "setting": value})).collect(),
    },
    Definition {
        name: "pg_sequence",
        columns: "seqrelid:oid seqtypid:oid seqstart:int8 seqincrement:int8 seqmax:int8 seqmin:int8 seqcache:int8 seqcycle:bool",
        rows: sequences,
    },
    Definition { name: "pg_tables", columns: "schemaname tablename tableowner tablespace? hasindexes:bool", rows: tables },
    Definition {
        name: "pg_indexes",
        columns: "schemaname tablename indexname tablespace? indexdef",
        rows: |system| {
            let row = |(table, own): (&Relation, &Index)| {
                json!({"schemaname": table.schema, "tablename": table.name, "indexname": own.name,
                    "indexdef": table.index_definition(own, true)})
            };
            system.indexes().map(row).collect()
        },
    },
    Definition::empty("pg_auth_members", "roleid:oid member:oid grantor:oid admin_option:bool"),
    Definition::empty("pg_depend", "classid:oid objid:oid objsubid:int4 refclassid:oid refobjid:oid refobjsubid:int4 deptype"),
    Definition::empty("pg_enum", "oid:oid enumtypid:oid enumsortorder:float4 enumlabel"),
    Definition::empty("pg_inherits", "inhrelid:oid inhparent:oid inhseqno:int4 inhdetachpending:bool"),
    Definition::empty("pg_matviews", "schemaname matviewname matviewowner definition"),
    Definition::empty("pg_opclass", "oid:oid opcmethod:oid opcname opcnamespace:oid opcintype:oid opcdefault:bool"),
    Definition::empty("pg_policy", "oid:oid polname polrelid:oid polcmd polpermissive:bool polroles:oid[] polqual polwithcheck"),
    Definition::empty("pg_publication", "oid:oid pubname puballtables:bool"),
    Definition::empty("pg_publication_rel", "oid:oid prpubid:oid prrelid:oid"),
    Definition::empty("pg_range", "rngtypid:oid rngsubtype:oid rngmultitypid:oid"),
    Definition::empty("pg_shdescription", "objoid:oid classoid:oid description"),
    Definition::empty(
        "pg_statistic_ext",
        "oid:oid stxrelid:oid stxname stxnamespace:oid stxstattarget:int4 stxkeys:int2vector stxkind:text[]",
    ),
    Definition::empty("pg_tablespace", "oid:oid spcname spcowner:oid"),
    Definition::empty("pg_trigger", "oid:oid tgrelid:oid tgname tgenabled tgisinternal:bool tgconstraint:oid"),
    Definition::empty("pg_views", "schemaname viewname viewowner definition"),
];

fn classes(system: &System) -> Vec<Json> {
    let class = |oid: u32, schema: &str, name: &str, kind: &str, method: &str| {
        let method = METHODS.iter().find(|own| own.0 == method).map(|own| own.1);
        json!({"oid": oid, "relname": name, "relnamespace": schema_oid(schema), "relowner": OWNER, "relam": method,
            "relpersistence": "p", "relkind": kind, "relispopulated": true, "relreplident": "d"})
    };
    let tables = system.relations.iter().map(|own| {
        let (kind, method) = if own.is_view { ("v", "") } else { ("r", "heap") };
        let mut row = class(own.oid, own.schema, &own.name, kind, method);
        (row["reltuples"], row["relpages"]) = (own.size.features.into(), own.size.volume.div_ceil(8192).into());
        (row["relhasindex"], row["relnatts"]) = ((!own.indexes.is_empty()).into(), own.attributes.len().into());
        row
    });
    let indexes = system.indexes().map(|(table, own)| class(own.oid, table.schema, &own.name, "i", own.method));
    let sequences =
        system.attributes().flat_map(|(_, own)| &own.sequence).map(|(oid, name)| class(*oid, "public", name, "S", ""));
    tables.chain(indexes).chain(sequences).collect()
}

fn collation(own: PgType) -> u32 {
    if own.item().category() == 'S' { COLLATION } else { 0 }
}

fn attributes(system: &System) -> Vec<Json> {
    let row = |(table, own): (&Relation, &Attribute)| {
        json!({"attrelid": table.oid, "attname": own.name, "atttypid": own.pg_type.oid(), "attstattarget": -1,
            "attlen": own.pg_type.length(), "attnum": own.number, "atttypmod": own.modifier, "attstorage": "p",
            "attnotnull": own.not_null, "atthasdef": own.default.is_some(), "attislocal": true,
            "attcollation": collation(own.pg_type)})
    };
    system.attributes().map(row).collect()
}

fn type_row(own: PgType) -> Json {
    let (mut array, routine) = (own, |ending| format!("{}_{ending}", if own.is_array { "array" } else { own.name() }));
    array.is_array = true;
    json!({"oid": own.oid(), "typname": format!("{}{}", if own.is_array { "_" } else { "" }, own.name()),
        "typnamespace": schema_oid(if own.is_postgis() { "public" } else { "pg_catalog" }), "typowner": OWNER,
        "typlen": own.length(), "typtype": "b", "typcategory": own.category(), "typisdefined": true, "typdelim": ",",
        "typelem": own.is_array.then(|| own.item().oid()), "typarray": (!own.is_array).then(|| array.oid()),
        "typinput": routine("in"), "typoutput": routine("out"), "typreceive": routine("recv"), "typsend": routine("send"),
        "typtypmod": -1, "typcollation": collation(own)})
}

fn indexes(system: &System) -> Vec<Json> {
    let row = |(table, own): (&Relation, &Index)| {
        let (count, zeros) = (own.columns.len(), vec![0; own.columns.len()]);
        json!({"indexrelid": own.oid, "indrelid": table.oid, "indnatts": count, "indnkeyatts": count,
            "indisunique": own.is_primary, "indisprimary": own.is_primary, "indimmediate": true, "indisvalid": true,
            "indisready": true, "indislive": true, "indkey": own.columns, "indcollation": zeros, "indclass": zeros,
            "indoption": zeros})
    };
    system.indexes().map(row).collect()
}

fn constraints(system: &System) -> Vec<Json> {
    let row = |(table, own): (&Relation, &Index)| {
        json!({"oid": own.oid, "conname": own.name, "connamespace": schema_oid(table.schema), "contype": "p",
            "convalidated": true, "conrelid": table.oid, "conindid": own.oid, "conislocal": true, "conkey": own.columns})
    };
    system.indexes().filter(|(_, own)| own.is_primary).map(row).collect()
}

fn descriptions(system: &System) -> Vec<Json> {
    let class = system.oid_of(Some("pg_catalog"), "pg_class");
    let tables = system.relations.iter().map(|own| (own.oid, 0, &own.comment));
    let all = tables.chain(system.attributes().map(|(table, own)| (table.oid, own.number, &own.comment)));
    let row = |(oid, number, text)| json!({"objoid": oid, "classoid": class, "objsubid": number, "description": text});
    all.filter(|own| own.2.is_some()).map(row).collect()
}

fn functions(_: &System) -> Vec<Json> {
    let row = |(oid, name): (u32, &str)| {
        let schema = if name.starts_with("st_") || name.starts_with("postgis_") { "public" } else { "pg_catalog" };
        json!({"oid": oid, "proname": name, "pronamespace": schema_oid(schema), "proowner": OWNER, "prokind": "f"})
    };
    (20_000..).zip(crate::functions::names()).map(row).collect()
}

fn sequences(system: &System) -> Vec<Json> {
    let row = |(_, own): (_, &Attribute)| {
        let most = i64::MAX >> (64 - 8 * own.pg_type.length().clamp(1, 8));
        Some(
            json!({"seqrelid": own.sequence.as_ref()?.0, "seqtypid": own.pg_type.oid(), "seqstart": 1, "seqincrement": 1,
            "seqmax": most, "seqmin": 1, "seqcache": crate::write::SERIAL_BLOCK}),
        )
    };
    system.attributes().filter_map(row).collect()
}

fn tables(system: &System) -> Vec<Json> {
    let row = |own: &Relation| {
        json!({"schemaname": own.schema, "tablename": own.name, "tableowner": system.caller.user,
            "hasindexes": !own.indexes.is_empty()})
    };
    system.relations.iter().filter(|own| !own.is_view).map(row).collect()
}
