//! The arguments of a function, one row at a time.

use std::cell::RefCell;
use std::rc::Rc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, Float64Array, Int64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::logical_expr::ColumnarValue;
use meander_crs::Reprojection;
use meander_geometry::{Crs, PreparedGeometry};

use crate::error::{Result, internal, invalid};
use crate::geometry::Geom;
use crate::geometry::shape::Shape;
use crate::system::System;
use crate::types::{GEOGRAPHY, value};

pub struct Argument {
    array: ArrayRef,
    is_constant: bool,
    nulls: Option<NullBuffer>,
    /// The array again, if it is of one of the types that are read most.
    geometries: Option<BinaryViewArray>,
    floats: Option<Float64Array>,
    integers: Option<Int64Array>,
}

pub fn arguments(given: &[ColumnarValue]) -> Result<Vec<Argument>> {
    let argument = |given: &ColumnarValue| {
        let (array, is_constant) = match given {
            ColumnarValue::Array(array) => (array.clone(), false),
            ColumnarValue::Scalar(scalar) => (scalar.to_array()?, true),
        };
        let (floats, integers) = (array.as_primitive_opt().cloned(), array.as_primitive_opt().cloned());
        let (nulls, geometries) = (array.logical_nulls(), array.as_binary_view_opt().cloned());
        Ok(Argument { array, is_constant, nulls, geometries, floats, integers })
    };
    given.iter().map(argument).collect()
}

/// The last thing of a kind that was made, by what it was made from.
type Last<K, V> = RefCell<Option<(K, Rc<V>)>>;

fn remembered<K: PartialEq, V>(last: &Last<K, V>, key: K, make: impl FnOnce() -> Result<V>) -> Result<Rc<V>> {
    let mut last = last.borrow_mut();
    match &*last {
        Some((known, value)) if *known == key => Ok(value.clone()),
        _ => Ok(last.insert((key, Rc::new(make()?))).1.clone()),
    }
}

/// An argument that was left out reads as `None`, or as the default that is asked for.
pub struct Row<'a> {
    arguments: &'a [Argument],
    pub at: usize,
    system: Option<&'a System>,
    /// By where its bytes lie, which is the same for a constant, and for a value that a join has repeated.
    prepared: [Last<*const u8, PreparedGeometry>; 2],
    reprojections: [Last<(i32, i32), Reprojection>; 2],
}

impl<'a> Row<'a> {
    pub fn new(arguments: &'a [Argument], system: Option<&'a System>) -> Self {
        Self { arguments, at: 0, system, prepared: Default::default(), reprojections: Default::default() }
    }

    pub fn system(&self) -> Result<&'a System> {
        self.system.ok_or_else(|| internal("a function has no catalog to read"))
    }

    pub fn count(&self) -> usize {
        self.arguments.len()
    }

    #[inline]
    fn find(&self, position: usize) -> Option<(&'a Argument, usize)> {
        let argument = self.arguments.get(position)?;
        let at = if argument.is_constant { 0 } else { self.at };
        argument.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(at)).then_some((argument, at))
    }

    #[inline]
    pub fn has_null(&self) -> bool {
        (0..self.arguments.len()).any(|position| self.find(position).is_none())
    }

    /// `None` if it is null.
    pub fn cell(&self, position: usize) -> Option<(&'a ArrayRef, usize)> {
        self.find(position).map(|(argument, at)| (&argument.array, at))
    }

    #[inline]
    pub fn bytes(&self, position: usize) -> &'a [u8] {
        match self.find(position) {
            Some((Argument { geometries: Some(geometries), .. }, at)) => geometries.value(at),
            found => found.map_or(&[], |(argument, at)| value::bytes(&argument.array, at)),
        }
    }

    #[inline]
    pub fn geom(&self, position: usize) -> Geom<'a> {
        Geom::read(self.bytes(position))
    }

    pub fn shape(&self, position: usize) -> Result<Shape> {
        self.geom(position).shape()
    }

    /// The first two arguments, which must have one SRID.
    #[inline]
    pub fn pair(&self) -> Result<(Geom<'a>, Geom<'a>)> {
        let (a, b) = (self.geom(0), self.geom(1));
        a.check_srid(b.srid).map(|()| (a, b))
    }

    /// The geometries of an array, or else the arguments, less the nulls. They must have one SRID.
    pub fn geoms(&self, position: usize) -> Result<Vec<Geom<'a>>> {
        let geoms: Vec<_> = match self.cell(position).and_then(|(array, at)| Some((array.as_list_opt::<i32>()?, at))) {
            Some((lists, at)) => {
                let (items, offsets) = (lists.values(), lists.value_offsets());
                let present = (offsets[at] as usize..offsets[at + 1] as usize).filter(|item| items.is_valid(*item));
                present.map(|item| Geom::read(value::bytes(items, item))).collect()
            }
            None => {
                (position..self.count()).filter(|own| self.find(*own).is_some()).map(|own| self.geom(own)).collect()
            }
        };
        geoms.iter().try_for_each(|geom| geoms[0].check_srid(geom.srid)).map(|()| geoms)
    }

    pub fn is_geography(&self) -> bool {
        self.arguments.first().is_some_and(|own| *own.array.data_type() == GEOGRAPHY)
    }

    #[inline]
    pub fn float_or(&self, position: usize, default: f64) -> f64 {
        self.find(position).and_then(|(own, at)| Some(own.floats.as_ref()?.value(at))).unwrap_or(default)
    }

    #[inline]
    pub fn float(&self, position: usize) -> f64 {
        self.float_or(position, 0.0)
    }

    pub fn integer_or(&self, position: usize, default: i64) -> i64 {
        self.find(position).and_then(|(own, at)| Some(own.integers.as_ref()?.value(at))).unwrap_or(default)
    }

    pub fn integer(&self, position: usize) -> i64 {
        self.integer_or(position, 0)
    }

    pub fn srid_or(&self, position: usize, default: i32) -> i32 {
        self.integer_or(position, default.into()).clamp(0, i32::MAX.into()) as i32
    }

    pub fn boolean_or(&self, position: usize, default: bool) -> bool {
        self.cell(position).and_then(|(array, at)| Some(array.as_boolean_opt()?.value(at))).unwrap_or(default)
    }

    /// Text or JSON.
    pub fn optional_text(&self, position: usize) -> Option<&'a str> {
        let (array, at) = self.cell(position)?;
        let long = || array.as_string_opt::<i64>().map(|own| own.value(at));
        array
            .as_string_opt::<i32>()
            .map(|own| own.value(at))
            .or_else(long)
            .or_else(|| Some(array.as_string_view_opt()?.value(at)))
    }

    pub fn text(&self, position: usize) -> &'a str {
        self.optional_text(position).unwrap_or_default()
    }

    /// For one of the first two arguments.
    pub fn prepared(&self, position: usize) -> Result<Rc<PreparedGeometry>> {
        let geom = self.geom(position);
        remembered(&self.prepared[position], geom.wkb.as_ptr(), || geom.prepared())
    }

    /// `to_crs` says what each of the two numbers stands for.
    pub fn reprojection(&self, from: i32, to: i32, to_crs: fn(i32) -> Result<Crs>) -> Result<Rc<Reprojection>> {
        let make = || Reprojection::new(&to_crs(from)?, &to_crs(to)?).map_err(invalid);
        remembered(&self.reprojections[usize::from(from < to)], (from, to), make)
    }
}
