//! Goes through an XML document, and makes a tree of each element that is wanted.
//!
//! Names lose their prefixes. Entities that a document declares are not expanded, and nothing is fetched.

use std::io::{BufReader, Read, Take};

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use crate::error::{Error, Result};
use crate::limits::{JSON_DEPTH, ROW_BYTES};
use crate::read::files::blob::{Blob, Section};
use crate::read::files::encoding::not_utf8;

/// The most elements within one feature, since each takes much more memory than its text.
const MOST_ELEMENTS: usize = 5_000_000;

#[derive(Default)]
pub struct Element {
    pub tag: String,
    attributes: Vec<(String, String)>,
    text: String,
    pub children: Vec<Element>,
}

impl Element {
    fn new(start: &BytesStart<'_>) -> Result<Self> {
        let mut attributes = Vec::new();
        for attribute in start.attributes().with_checks(false) {
            let attribute = attribute.map_err(Error::damaged)?;
            attributes.push((utf8(attribute.key.local_name().as_ref())?.into(), unescaped(utf8(&attribute.value)?)));
        }
        Ok(Self { tag: utf8(start.local_name().as_ref())?.into(), attributes, ..Self::default() })
    }

    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| &**value)
    }

    pub fn text(&self) -> &str {
        self.text.trim_ascii()
    }

    pub fn all<'a>(&'a self, tag: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.tag == tag)
    }

    pub fn child(&self, tag: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.tag == tag)
    }
}

fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| not_utf8())
}

fn with_plain_breaks(bytes: &[u8]) -> Result<String> {
    Ok(utf8(bytes)?.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Text with an entity that XML does not know stays as it is.
fn unescaped(text: &str) -> String {
    unescape(text).map_or_else(|_| text.into(), String::from)
}

pub struct Elements {
    reader: Reader<Take<BufReader<Section>>>,
    buffer: Vec<u8>,
    /// The elements that are open, outermost first. Those around a wanted one have no child but their `name`.
    pub open: Vec<Element>,
}

impl Elements {
    pub fn open(blob: &Blob) -> Result<Self> {
        let mut reader = Reader::from_reader(blob.buffered()?.take(0));
        let config = reader.config_mut();
        (config.expand_empty_elements, config.allow_dangling_amp) = (true, true);
        Ok(Self { reader, buffer: Vec::new(), open: Vec::new() })
    }

    pub fn bytes_read(&self) -> u64 {
        self.reader.buffer_position()
    }

    pub fn root(mut self) -> Result<String> {
        self.reader.get_mut().set_limit(1 << 20);
        loop {
            match self.reader.read_event_into(&mut self.buffer).map_err(Error::damaged)? {
                Event::Start(start) => return Ok(Element::new(&start)?.tag),
                Event::Eof => return Err(Error::damaged("it has no element")),
                _ => {}
            }
        }
    }

    /// The next element that has one of these tags.
    pub fn next(&mut self, wanted: &[&str]) -> Result<Option<Element>> {
        let (mut depth, mut count) = (None, 0);
        loop {
            if depth.is_none() {
                self.reader.get_mut().set_limit(ROW_BYTES as u64);
            }
            self.buffer.clear();
            let event = self.reader.read_event_into(&mut self.buffer);
            if self.reader.get_ref().limit() == 0 || count > MOST_ELEMENTS {
                return Err(Error::new("one of its features is too large").advise("Split or simplify it."));
            }
            let at = self.reader.buffer_position();
            let text = match event.map_err(|error| Error::damaged(format!("{error}, near byte {at}")))? {
                Event::Start(_) if self.open.len() == JSON_DEPTH => {
                    return Err(Error::new(format!("its elements nest more than {JSON_DEPTH} deep")));
                }
                Event::Start(start) => {
                    let element = Element::new(&start)?;
                    depth = depth.or(wanted.contains(&&*element.tag).then_some(self.open.len()));
                    count += usize::from(depth.is_some());
                    self.open.push(element);
                    continue;
                }
                Event::End(_) => {
                    let closed = self.open.pop();
                    if depth == Some(self.open.len()) {
                        return Ok(closed);
                    }
                    if let Some((parent, closed)) = self.open.last_mut().zip(closed)
                        && (depth.is_some() || closed.tag == "name" && parent.children.is_empty())
                    {
                        parent.children.push(closed);
                    }
                    continue;
                }
                Event::Eof if self.open.is_empty() => return Ok(None),
                Event::Eof => return Err(Error::damaged("it ends too early")),
                Event::Text(text) => with_plain_breaks(&text)?,
                Event::CData(text) => with_plain_breaks(&text)?,
                Event::GeneralRef(name) => unescaped(&format!("&{};", utf8(&name)?)),
                _ => continue,
            };
            if let Some(inner) = self.open.last_mut().filter(|inner| depth.is_some() || inner.tag == "name") {
                inner.text.push_str(&text);
            }
        }
    }
}
