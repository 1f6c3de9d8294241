package roundel.store

import java.security.PrivilegedExceptionAction

import org.apache.hadoop.conf.Configuration
import org.apache.hadoop.fs.Path
import org.apache.hadoop.fs.permission.FsPermission
import org.apache.hadoop.hdfs.MiniDFSCluster
import org.apache.hadoop.security.UserGroupInformation

import roundel.RoundelException

/** On a name node and a data node in this JVM, which listen on 127.0.0.1. */
class HdfsStoreSuite extends StoreTests {
  private lazy val cluster =
    new MiniDFSCluster.Builder(new Configuration, newFolder().toFile).build()

  override protected lazy val base: String = s"hdfs://127.0.0.1:${cluster.getNameNodePort}/tests"

  override protected def afterAll(): Unit =
    try cluster.shutdown()
    finally super.afterAll()

  /** Runs the body as a user who may not enter the folder. */
  private def lockedOutOf(url: String)(body: => Unit): Unit = {
    cluster.getFileSystem.setPermission(new Path(url), new FsPermission("700"))
    val action: PrivilegedExceptionAction[Unit] = () => body
    UserGroupInformation.createUserForTesting("guest", Array("guests")).doAs(action)
  }

  override protected def withUnusableStore(body: String => Unit): Unit = {
    val store = newUrl()
    cluster.getFileSystem.mkdirs(new Path(store))
    lockedOutOf(store)(body(store))
  }

  test("Parquet that the user may not read is named") {
    val source = newUrl()
    line(10).write.parquet(source)
    lockedOutOf(source) {
      assertFails[RoundelException](source, "Permission denied")(regressor.fitOnParquet(source))
    }
  }

  test("a store whose quota runs out is named, and is left without data") {
    val store = newUrl()
    val data = new Path(store, "data")
    cluster.getFileSystem.mkdirs(data)
    cluster.getFileSystem.setQuota(data, Long.MaxValue, 1024)
    assertFails[RoundelException](s"Cannot write $data", "quota")(fitIn(store, line(400)))
    assert(entries(data.toString).isEmpty && logs(store).head.get("outcome").asText == "failed")
  }
}
