package roundel.store

import java.nio.charset.StandardCharsets.UTF_8
import java.security.MessageDigest
import java.util.Locale

import scala.collection.mutable
import scala.util.control.ControlThrowable

import org.apache.commons.codec.binary.Hex
import org.apache.hadoop.fs.FileStatus
import org.apache.spark.sql.DataFrame
import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.plans.logical._
import org.apache.spark.sql.catalyst.trees.TreeNode
import org.apache.spark.sql.roundel.{FileShim, SparkShim}
import org.apache.spark.sql.types._
import org.apache.spark.unsafe.types.{CalendarInterval, UTF8String}

/**
 * Digests all that decides a query's rows: its plan, its settings and its files. The plan is the
 * analyzed one, in which the optimizer has not yet put a constant for the current time. Whatever
 * this does not know, it refuses.
 */
private final class DataKey private (data: DataFrame) {
  import DataKey._

  private val session = data.sparkSession
  private val settings = session.conf.getAll
  private val digest = MessageDigest.getInstance("SHA-256")

  /** Spark's ids differ from JVM to JVM, so they are numbered as they come. */
  private val ids = mutable.Map.empty[Any, Int]

  private def compute(): String = {
    plan(SparkShim.analyzed(data))
    // Spark matches a cache by path alone, even if the files have changed since it was filled.
    if (FileShim.readsCache(data)) refuse("it reads a cache, which may be older than its source")

    values(Manifest.FormatVersion.toString, session.version, Locale.getDefault.toString)
    value(System.getProperty("java.specification.version"))
    value(Repeatable.Implied.map(session.conf.get(_)))
    value(Repeatable.extensions(settings))
    pairs(settings.filter { case (key, _) => Repeatable.mayChangeRows(key) })
    Hex.encodeHexString(digest.digest().take(KeyBytes))
  }

  private def plan(node: LogicalPlan): Unit = node match {
    case _: SubqueryAlias | _: View | _: ResolvedHint => plan(node.children.head)
    case local: LocalRelation =>
      values(local.nodeName, local.output, local.data.size)
      val toBytes = UnsafeProjection.create(local.schema)
      local.data.foreach(row => bytes(toBytes(row).getBytes))
    case distinct: Deduplicate if distinct.outputSet.subsetOf(AttributeSet(distinct.keys)) =>
      fields(distinct)
    case _ if Repeatable.isOperator(node) => fields(node)
    case _ =>
      // The user knows an obstacle best by its cause, which is the deepest one.
      node.children.foreach(plan)
      val source = FileShim.fileSource(node).getOrElse(refuse(unknown(node)))
      value(node.output)
      files(source)
  }

  private def files(source: FileShim.FileSource): Unit = {
    if (!Repeatable.isFormat(source.format)) refuse(s"it reads files through ${source.format}")
    for (option <- Seq("ignoreCorruptFiles", "ignoreMissingFiles")) {
      val chosen = source.options.collectFirst { case (k, v) if k.equalsIgnoreCase(option) => v }
      if (chosen.orElse(settings.get(s"spark.sql.files.$option")).exists(_.trim.toBoolean)) {
        refuse(s"under $option, its rows depend on which reads succeed")
      }
    }

    def marks(file: FileStatus) = (file.getPath.toString, file.getLen, file.getModificationTime)
    val listed = source.files.map(marks).sorted
    // A DataFrame keeps the listing from when it was made, but reads what is there now.
    val current = FileShim.listFiles(session, source.roots).map(marks).toSet
    listed.find(!current(_)).foreach { case (path, _, _) =>
      refuse(s"$path has changed since the DataFrame was made")
    }
    values(source.format, source.schemas, listed.map(_.productIterator.toList))
    pairs(source.options)
  }

  private def expression(node: Expression): Unit = node match {
    case column: AttributeReference => values(column.exprId, column.dataType)
    case alias: Alias => values(alias.name, alias.exprId, alias.child)
    case cast: Cast if readsClock(cast) =>
      refuse("a string that it casts to a time could mean today; give to_timestamp a format")
    case _ if Repeatable.isShorthand(node) =>
      expression(node.asInstanceOf[RuntimeReplaceable].replacement)
    case _ if Repeatable.isFunction(node) => fields(node)
    case _ => refuse(unknown(node))
  }

  /** A constant may be "today" or "now", and any time without a date is taken to be today's. */
  private def readsClock(cast: Cast): Boolean = {
    def target(dataType: DataType): Option[DataType] = dataType match {
      case DateType | TimestampType | TimestampNTZType => Some(dataType)
      case array: ArrayType => target(array.elementType)
      case map: MapType => target(map.valueType).orElse(target(map.keyType))
      case struct: StructType =>
        struct.flatMap(f => target(f.dataType)).sortBy(_ == DateType).headOption
      case _ => None
    }
    val text = cast.child
    text.dataType.catalogString.contains("string") && target(cast.dataType).exists { time =>
      text match {
        case constant: Literal => !s"${constant.value}".matches("""\s*\d{4}.*|null""")
        case _ => time != DateType || text.references.isEmpty
      }
    }
  }

  private def value(any: Any): Unit = any match {
    case node: LogicalPlan => plan(node)
    case node: Expression => expression(node)
    case dataType: DataType => text(dataType.json)
    case null | _: String | _: UTF8String | _: Boolean | _: Number | _: Decimal |
        _: CalendarInterval | _: Enumeration#Value =>
      text(if (any == null) "null" else s"${any.getClass.getSimpleName} $any")
    case binary: Array[Byte] => bytes(binary)
    case option: Option[_] => value(option.toList)
    case items: collection.Seq[_] =>
      text(s"${items.size} items")
      items.foreach(value)
    case (first, second) => values(first, second)
    case id: Product if Repeatable.isId(id) => text(s"id ${ids.getOrElseUpdate(id, ids.size)}")
    case detail: Product if Repeatable.isDetail(detail) => fields(detail)
    case _ => refuse(s"it holds a ${any.getClass.getSimpleName}, which cannot be compared")
  }

  private def values(all: Any*): Unit = value(all)

  private def fields(node: Product): Unit = {
    text(node.getClass.getName)
    node.productIterator.foreach(value)
  }

  private def pairs(map: Map[String, String]): Unit =
    value(map.toSeq.sortBy(_._1))

  private def text(string: String): Unit = bytes(string.getBytes(UTF_8))

  /** With the length first, so that no two sequences of values give the same bytes. */
  private def bytes(content: Array[Byte]): Unit = {
    digest.update(s"${content.length}:".getBytes(UTF_8))
    digest.update(content)
  }
}

private[roundel] object DataKey {
  private val KeyBytes = 16

  /** The key, or why the query cannot be proved to give the same rows again. */
  def of(data: DataFrame): Either[String, String] =
    try Right(new DataKey(data).compute())
    catch { case refusal: Refusal => Left(s"the query cannot be reused, as ${refusal.reason}") }

  private final class Refusal(val reason: String) extends ControlThrowable

  private def refuse(reason: String): Nothing = throw new Refusal(reason)

  private def unknown(node: TreeNode[_]) =
    s"its ${node.nodeName} is not known to give the same result each time"
}
