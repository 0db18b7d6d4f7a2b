//! Adding a node to the text of a pool file, and taking one out. Every other byte stays as it is.

use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use mendfs_core::config::PoolFile;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::output;

const BYTE_ORDER_MARK: char = '\u{feff}';

type Value<'a> = Spanned<DeValue<'a>>;
/// A part of the text, and what takes its place.
type Splice = (Range<usize>, String);

pub struct NewNode {
    pub name: String,
    keys: Vec<String>,
}

impl NewNode {
    pub fn new(pool: &PoolFile, place: &Path, name: Option<String>, rack: Option<String>) -> Result<Self> {
        let (key, place) = if place.to_string_lossy().contains("://") {
            ("url", place.to_owned())
        } else {
            let (place, folder) = (std::path::absolute(place)?, pool.path.parent().unwrap_or(&pool.path));
            // A relative path that starts with `~` would mean the home directory.
            let below = place.strip_prefix(folder).ok().filter(|below| *below != "" && !below.starts_with("~"));
            ("path", below.unwrap_or(&place).to_owned())
        };
        let is_free = |name: &String| pool.nodes.iter().all(|node| !node.name.eq_ignore_ascii_case(name));
        let own = place.file_name().and_then(|name| name.to_str()).filter(|_| key == "path");
        let numbered = (pool.nodes.len() + 1..).map(|number| format!("n{number}"));
        let mut usual = own.map(|name| name.trim().to_owned()).into_iter().chain(numbered);
        let name = name.or_else(|| usual.find(is_free)).expect("some number is free").trim().to_owned();
        ensure!(pool.node(&name).is_none(), "there is already a node called {name:?}; choose another with --name");
        let not_text = || format!("a pool file cannot hold {}, which is not UTF-8", output::path(&place));
        let keys =
            [("name", Some(&*name)), (key, Some(place.to_str().with_context(not_text)?)), ("rack", rack.as_deref())];
        let keys = keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}", quoted(value?)))).collect();
        Ok(Self { name, keys })
    }
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// Keys match as the pool file's reader matches them.
fn is_key(written: &str, key: &str) -> bool {
    written.trim().to_lowercase().replace(['-', ' '], "_") == key
}

/// A table's keys, each with where it is written and with its value.
fn entries<'v, 'a>(table: &'v Value<'a>) -> impl Iterator<Item = (&'v str, Range<usize>, &'v Value<'a>)> {
    table.get_ref().as_table().into_iter().flatten().map(|(key, value)| (&**key.get_ref(), key.span(), value))
}

fn get<'v, 'a>(table: &'v Value<'a>, key: &str) -> Option<&'v Value<'a>> {
    entries(table).find(|(written, ..)| is_key(written, key)).map(|(.., value)| value)
}

fn items<'v, 'a>(list: Option<&'v Value<'a>>) -> impl Iterator<Item = &'v Value<'a>> {
    list.and_then(|list| list.get_ref().as_array()).into_iter().flatten()
}

fn is_text(value: &Value, wanted: &str) -> bool {
    value.get_ref().as_str().is_some_and(|text| text.trim() == wanted)
}

fn node<'v, 'a>(top: &'v Value<'a>, name: &str) -> Option<&'v Value<'a>> {
    items(get(top, "node")).find(|node| get(node, "name").is_some_and(|own| is_text(own, name)))
}

fn policies<'v, 'a>(top: &'v Value<'a>) -> impl Iterator<Item = &'v Value<'a>> {
    get(top, "policy").into_iter().flat_map(entries).map(|(.., policy)| policy)
}

fn parse(text: &str) -> Result<Value<'_>> {
    let table = DeTable::parse(text).context("cannot edit the pool file; edit it yourself and run `mendfs apply`")?;
    Ok(Spanned::new(table.span(), DeValue::Table(table.into_inner())))
}

/// Makes the splices that `find` asks for, which must not overlap unless they delete.
fn edit(text: &str, find: impl FnOnce(&str, &Value) -> Vec<Splice>) -> Result<String> {
    let body = text.trim_start_matches(BYTE_ORDER_MARK);
    let (mut edited, mut splices, mut done) =
        (text[..text.len() - body.len()].to_owned(), find(body, &parse(body)?), 0);
    splices.sort_by_key(|(range, _)| range.start);
    for (range, new) in splices {
        edited += &body[done..range.start.max(done)];
        edited += &new;
        done = done.max(range.end);
    }
    Ok(edited + &body[done..])
}

fn whole_lines(text: &str, span: Range<usize>) -> Range<usize> {
    let start = text[..span.start].rfind('\n').map_or(0, |at| at + 1);
    start..text[span.end..].find('\n').map_or(text.len(), |at| span.end + at + 1)
}

/// The lines of a table that has a header. Comments between them are not among them.
fn lines_of(text: &str, table: &Value) -> Vec<Range<usize>> {
    let below =
        entries(table).flat_map(|(_, key, value)| lines_of(text, value).into_iter().chain([whole_lines(text, key)]));
    below.chain([whole_lines(text, table.span())]).collect()
}

fn is_inline(text: &str, table: &Value) -> bool {
    text[table.span()].starts_with('{')
}

/// An item of a list or of an inline table, with one of the commas beside it.
fn with_comma(text: &str, span: Range<usize>) -> Range<usize> {
    if let Some(before) = text[..span.start].trim_end_matches(' ').strip_suffix(',') {
        return before.len()..span.end;
    }
    let after = text[span.end..].trim_start().strip_prefix(',');
    span.start..after.map_or(span.end, |after| text.len() - after.trim_start_matches(' ').len())
}

fn without_entry(text: &str, table: &Value, is_meant: impl Fn(&str) -> bool) -> Option<Splice> {
    let (_, key, value) = entries(table).find(|(key, ..)| is_meant(key))?;
    let span = key.start..value.span().end;
    Some((if is_inline(text, table) { with_comma(text, span) } else { whole_lines(text, span) }, String::new()))
}

/// The new node comes after the last one.
pub fn with_node(text: &str, node: &NewNode) -> Result<String> {
    edit(text, |text, top| {
        let Some(last) = items(get(top, "node")).last() else { return Vec::new() };
        let (at, new) = if is_inline(text, last) {
            (last.span().end, format!(", {{ {} }}", node.keys.join(", ")))
        } else {
            let end = lines_of(text, last).into_iter().map(|line| line.end).max().unwrap_or(text.len());
            let (gap, line_end) = (if text[..end].ends_with('\n') { "\n" } else { "\n\n" }, line_end(text));
            // The reader takes any spelling of the header, but only one.
            (end, format!("{gap}{}\n{}\n", &text[last.span()], node.keys.join("\n")).replace('\n', line_end))
        };
        vec![(at..at, new)]
    })
}

fn line_end(text: &str) -> &'static str {
    if text.contains("\r\n") { "\r\n" } else { "\n" }
}

/// Also takes its name out of policies and link costs. In policies, a `successor` takes its place, and so is no spare.
pub fn without_node(text: &str, name: &str, successor: Option<&str>) -> Result<String> {
    edit(text, |text, top| {
        let mut splices = Vec::new();
        if let Some(own) = node(top, name).filter(|own| is_inline(text, own)) {
            splices.push((with_comma(text, own.span()), String::new()));
        } else if let Some(own) = node(top, name) {
            splices.extend(lines_of(text, own).into_iter().map(|lines| (lines, String::new())));
            let (start, gap) = (whole_lines(text, own.span()).start, line_end(text));
            if text[..start].ends_with(&gap.repeat(2)) {
                splices.push((start - gap.len()..start, String::new()));
            }
        }
        let costs = items(get(top, "node")).filter_map(|other| get(other, "link_cost"));
        splices.extend(costs.filter_map(|costs| without_entry(text, costs, |key| key.trim() == name)));
        let groups = policies(top).flat_map(|policy| items(get(policy, "groups")).chain([policy]));
        let listed = groups.flat_map(|table| items(get(table, "nodes")).chain(items(get(table, "global"))));
        splices.extend(listed.filter(|item| is_text(item, name)).map(|item| match successor {
            Some(successor) => (item.span(), quoted(successor)),
            None => (with_comma(text, item.span()), String::new()),
        }));
        let successor = successor.and_then(|successor| node(top, successor));
        splices.extend(successor.and_then(|table| without_entry(text, table, |key| is_key(key, "spare"))));
        splices
    })
}

/// Whether some policy does not list its nodes.
pub fn has_policy_for_any_node(text: &str) -> Result<bool> {
    let top = parse(text.trim_start_matches(BYTE_ORDER_MARK))?;
    Ok(policies(&top).any(|policy| get(policy, "nodes").or(get(policy, "groups")).is_none()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLES: &str = "# Mine.\n[[Node]]\nname = 'a' # top\npath = 'a'\nlink_cost = { b = 2, c = 3 }\n\n\
        [[Node]]\nname = 'b'\n# Noisy.\npath = 'b'\n[Node.link-cost]\na = 4\n\n\
        [[Node]]\nname = 'c'\npath = 'c'\nspare = true\nlink_cost.b = 5\n\n\
        # Safe.\n[policy.default]\ncode = 'rs'\ntolerate = 0\nnodes = ['a', 'b']";
    const INLINE: &str = "node = [\n{ name = 'a', path = 'a' }, # one\n{ name = 'b', path = 'b' },\n]\npolicy.default = { code = 'rs', tolerate = 0 }\n";

    fn parsed(text: &str) -> PoolFile {
        PoolFile::parse(text, Path::new("/pool/pool.toml")).unwrap()
    }

    #[test]
    fn a_node_is_added_and_removed_without_a_trace() {
        let nodes_last = "[policy.default]\ncode = 'rs'\ntolerate = 0\n[[node]]\nname = 'a'\npath = 'a'\n";
        for text in [TABLES, INLINE, nodes_last, &format!("\u{feff}{}", TABLES.replace('\n', "\r\n"))] {
            let new = NewNode::new(&parsed(text), Path::new("/pool/d \"1\""), None, Some("up]".into())).unwrap();
            let grown = with_node(text, &new).unwrap();
            let last = parsed(&grown).nodes.pop().unwrap();
            assert_eq!((&*last.name, last.rack.as_deref()), ("d \"1\"", Some("up]")), "{grown}");
            assert_eq!(without_node(&grown, &new.name, None).unwrap(), text);
        }
        let new = NewNode::new(&parsed(nodes_last), Path::new("/other/a"), None, None).unwrap();
        assert_eq!(parsed(&with_node(nodes_last.trim_end(), &new).unwrap()).nodes[1].name, "n2");
    }

    #[test]
    fn a_removed_node_leaves_its_comments_and_no_mention() {
        let left = without_node(TABLES, "b", None).unwrap();
        assert!(!left.contains("'b'") && left.contains("# Noisy.") && left.contains("{ c = 3 }"), "{left}");
        assert!(parsed(&left).nodes[1].spare && left.ends_with("nodes = ['a']"), "{left}");
        let succeeded = without_node(TABLES, "b", Some("c")).unwrap();
        assert!(!parsed(&succeeded).nodes[1].spare && succeeded.ends_with("nodes = ['a', \"c\"]"), "{succeeded}");
        assert_eq!(parsed(&without_node(INLINE, "a", None).unwrap()).nodes[0].name, "b");
    }
}
